import { setImmediate } from 'node:timers';
import type { Disk, DiskFile, OpenMode } from '../../mailboxes/recoverable/file/disk.ts';
import { seeded } from './random.ts';

const SECTOR = 512;
const ZEROS: Uint8Array = new Uint8Array(SECTOR);

/** Segments and checkpoints so small that a few dozen commits roll, checkpoint and clean. */
export const TINY = {
  firstSegmentBytes: 16_384,
  segmentBytes: 16_384,
  checkpointBytes: 32_768,
  sliceEntries: 16,
  id: '0123456789abcdef0123456789abcdef',
};

/** Each file's bytes. Plain data: it can be compared, edited, or posted to a worker. */
export type DiskImage = Record<string, Uint8Array>;

export type Operation = 'create' | 'remove' | 'write' | 'sync' | 'syncDirectory';

/** Plain data too. A step is one operation that changes the disk; they count from 1. */
export interface DiskPlan {
  seed?: number;
  image?: DiskImage;
  /** The machine dies instead of taking this step. Then call `crash()` or `kill()`. */
  dieAt?: number;
  /** This one step fails. A failed sync forgets that its sectors were dirty, as Linux does. */
  failAt?: { step: number; code: 'EIO' | 'ENOSPC' };
  /** Writes that would grow the files past this total fail with `ENOSPC`. */
  capacityBytes?: number;
  /** The chance that a read or a write falls short. */
  shortChance?: number;
}

/** Sectors are never changed in place, so copies of a file share them. */
class Inode {
  size = 0;
  cached: Uint8Array[] = [];
  durableSize = 0;
  durable: Uint8Array[] = [];
  /** Every version of a sector since it was last synced. */
  dirty = new Map<number, Uint8Array[]>();

  copy() {
    return Object.assign(new Inode(), this, {
      cached: [...this.cached],
      durable: [...this.durable],
      dirty: new Map(this.dirty),
    });
  }

  read(bytes: Uint8Array, position: number) {
    const length = Math.max(0, Math.min(bytes.length, this.size - position));
    for (let done = 0; done < length; ) {
      const at = (position + done) % SECTOR;
      const sector = this.cached[Math.floor((position + done) / SECTOR)] ?? ZEROS;
      const count = Math.min(SECTOR - at, length - done);
      bytes.set(count === SECTOR ? sector : sector.subarray(at, at + count), done);
      done += count;
    }
    return length;
  }

  write(bytes: Uint8Array, position: number) {
    const first = Math.floor(position / SECTOR);
    const count = Math.ceil((position + bytes.length) / SECTOR) - first;
    const run = new Uint8Array(count * SECTOR);
    for (const i of count > 0 ? [0, count - 1] : []) {
      run.set(this.cached[first + i] ?? ZEROS, i * SECTOR);
    }
    run.set(bytes, position % SECTOR);
    for (let i = 0; i < count; i++) {
      const sector = run.subarray(i * SECTOR, (i + 1) * SECTOR);
      this.cached[first + i] = sector;
      this.dirty.set(first + i, [...(this.dirty.get(first + i) ?? []), sector]);
    }
    this.size = Math.max(this.size, position + bytes.length);
  }

  sync(start: number, end: number, succeeds: boolean) {
    for (const index of this.dirty.keys()) {
      if ((index + 1) * SECTOR <= start || index * SECTOR >= end) continue;
      if (succeeds) this.durable[index] = this.cached[index];
      this.dirty.delete(index);
    }
    if (succeeds) this.durableSize = Math.max(this.durableSize, Math.min(end, this.size));
  }
}

const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

const systemError = (code: string, what: string) =>
  Object.assign(new Error(`${code}: simulated, ${what}`), { code });

/** A directory with a page cache. Operations finish in an order that the seed decides. */
export class SimulatedDisk implements Disk {
  readonly directory = '/simulated';
  readonly counts = { reads: 0, writes: 0, syncs: 0 };
  readonly plan: DiskPlan;
  steps = 0;
  bytesRead = 0;
  openFiles = 0;
  dead = false;
  /** Extra turns of the event loop that a step takes, by the start of its file's name. */
  delays: Record<string, number> = {};
  readDelay = 0;
  /** Called before each step. `afterPowerLoss()` here gives the crash at every step in one run. */
  onStep?: (operation: Operation, name: string) => void;
  private readonly random: () => number;
  private names = new Map<string, Inode>();
  private durableNames = new Map<string, Inode>();
  private nameChanges: [string, Inode | undefined][] = [];
  private locked = false;
  private gate: Promise<void> | undefined;

  constructor(plan: DiskPlan = {}) {
    this.plan = { ...plan };
    this.random = seeded(plan.seed ?? 1);
    for (const [name, bytes] of Object.entries(plan.image ?? {})) {
      const inode = new Inode();
      inode.write(bytes, 0);
      inode.sync(0, Infinity, true);
      this.names.set(name, inode);
      this.durableNames.set(name, inode);
    }
  }

  /** The files as a reader sees them now. */
  image(): DiskImage {
    const image: DiskImage = {};
    for (const [name, inode] of this.names) {
      image[name] = Buffer.alloc(inode.size);
      inode.read(image[name], 0);
    }
    return image;
  }

  get usedBytes() {
    return [...this.names.values()].reduce((sum, { size }) => sum + size, 0);
  }

  /**
   * What a power loss now would leave: any subset of the unsynced sectors and directory changes,
   * and perhaps a torn sector in each file. This disk carries on.
   */
  afterPowerLoss(plan: DiskPlan = {}) {
    const next = new SimulatedDisk({ seed: this.steps, ...plan });
    const { random } = next;
    const pick = <T>(choices: T[]) => choices[Math.floor(random() * choices.length)];
    const names = new Map(this.durableNames);
    for (const [name, inode] of this.nameChanges) {
      if (random() < 0.5) continue;
      if (inode) names.set(name, inode);
      else names.delete(name);
    }
    for (const [name, before] of names) {
      const inode = new Inode();
      const keepChance = pick([0, 0.5, 0.9, 1]);
      const torn = random() < 0.5 ? pick([...before.dirty.keys()]) : undefined;
      inode.durable = [...before.durable];
      for (const [index, versions] of before.dirty) {
        if (index === torn) {
          const sector = Uint8Array.from(pick(versions));
          const rest = random() < 0.5 ? (before.durable[index] ?? ZEROS) : undefined;
          for (let at = Math.floor(random() * SECTOR); at < SECTOR; at++) {
            sector[at] = rest ? rest[at] : random() * 256;
          }
          inode.durable[index] = sector;
        } else if (random() < keepChance) {
          inode.durable[index] = pick(versions);
        }
      }
      const grown = (before.size - before.durableSize) * pick([0, random(), 1, 1]);
      inode.size = inode.durableSize = before.durableSize + Math.floor(grown);
      inode.durable.length = Math.ceil(inode.size / SECTOR);
      inode.cached = [...inode.durable];
      next.names.set(name, inode);
      next.durableNames.set(name, inode);
    }
    return next;
  }

  /** What killing the process now would leave: everything, but no more of it synced. */
  afterKill(plan: DiskPlan = {}) {
    const next = new SimulatedDisk({ seed: this.steps, ...plan });
    const copies = new Map<Inode, Inode>();
    const copy = (inode: Inode) => {
      if (!copies.has(inode)) copies.set(inode, inode.copy());
      return copies.get(inode)!;
    };
    for (const [name, inode] of this.names) next.names.set(name, copy(inode));
    for (const [name, inode] of this.durableNames) next.durableNames.set(name, copy(inode));
    next.nameChanges = this.nameChanges.map(([name, inode]) => [name, inode && copy(inode)]);
    return next;
  }

  /** Cuts the power and returns the disk to restart on. Whoever still uses this one gets `EIO`. */
  crash(plan?: DiskPlan) {
    this.dead = true;
    return this.afterPowerLoss(plan);
  }

  kill(plan?: DiskPlan) {
    this.dead = true;
    return this.afterKill(plan);
  }

  /** Holds up every step until the returned function is called. Reads go on. */
  stall() {
    let open!: () => void;
    this.gate = new Promise((resolve) => {
      open = resolve;
    });
    return () => {
      this.gate = undefined;
      open();
    };
  }

  async prepare() {}

  async lock() {
    if (this.locked) return undefined;
    this.locked = true;
    return async () => {
      this.locked = false;
    };
  }

  async list() {
    await this.wait();
    return [...this.names.keys()];
  }

  async open(name: string, mode: OpenMode): Promise<DiskFile> {
    if (mode === 'create') {
      await this.step('create', name, () => this.setName(name, new Inode()));
    } else {
      await this.wait();
    }
    const inode = this.names.get(name);
    if (!inode) throw systemError('ENOENT', name);
    this.openFiles++;
    let isOpen = true;
    const check = (writes: boolean) => {
      if (!isOpen || (writes && mode === 'read')) throw systemError('EBADF', name);
    };
    const sync = (start: number, end: number) =>
      this.step(
        'sync',
        name,
        () => {
          check(true);
          this.counts.syncs++;
          inode.sync(start, end, true);
        },
        () => inode.sync(start, end, false),
      );
    const write = (bytes: Uint8Array, position: number) =>
      this.step('write', name, () => {
        check(true);
        const { capacityBytes } = this.plan;
        const room = capacityBytes === undefined ? Infinity : capacityBytes - this.usedBytes;
        const fits = inode.size + Math.max(0, room) - position;
        if (fits <= 0) throw systemError('ENOSPC', name);
        const length = Math.min(fits, this.shorten(bytes.length));
        this.counts.writes++;
        inode.write(bytes.subarray(0, length), position);
        return length;
      });
    return {
      size: async () => inode.size,
      read: async (bytes, position) => {
        for (let i = 0; i < this.readDelay; i++) await nextTurn();
        await this.wait();
        check(false);
        this.counts.reads++;
        const length = inode.read(bytes.subarray(0, this.shorten(bytes.length)), position);
        this.bytesRead += length;
        return length;
      },
      write,
      writeDurably: async (bytes, position) => {
        const length = await write(bytes, position);
        await sync(position, position + length);
        return length;
      },
      sync: () => sync(0, Infinity),
      close: async () => {
        if (isOpen) this.openFiles--;
        isOpen = false;
      },
    };
  }

  remove(name: string) {
    return this.step('remove', name, () => {
      if (!this.names.has(name)) throw systemError('ENOENT', name);
      this.setName(name, undefined);
    });
  }

  syncDirectory() {
    return this.step('syncDirectory', '.', () => {
      this.counts.syncs++;
      this.durableNames = new Map(this.names);
      this.nameChanges = [];
    });
  }

  private setName(name: string, inode: Inode | undefined) {
    if (inode) this.names.set(name, inode);
    else this.names.delete(name);
    this.nameChanges.push([name, inode]);
  }

  private shorten(length: number) {
    const isShort = this.random() < (this.plan.shortChance ?? 0);
    return isShort ? Math.ceil(this.random() * length) : length;
  }

  private async wait() {
    do await nextTurn();
    while (this.random() < 0.3);
    if (this.dead) throw systemError('EIO', 'the machine has died');
  }

  private async step<T>(operation: Operation, name: string, act: () => T, onFail?: () => void) {
    await this.wait();
    for (const [prefix, turns] of Object.entries(this.delays)) {
      for (let i = 0; i < turns && name.startsWith(prefix); i++) await nextTurn();
    }
    while (this.gate) await this.gate;
    if (!this.dead) {
      this.steps++;
      this.onStep?.(operation, name);
    }
    if (this.steps === this.plan.dieAt) this.dead = true;
    if (this.dead) throw systemError('EIO', 'the machine has died');
    if (this.steps !== this.plan.failAt?.step) return act();
    onFail?.();
    throw systemError(this.plan.failAt.code, `${operation} ${name}`);
  }
}
