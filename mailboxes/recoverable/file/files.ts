import { join } from 'node:path';
import { PostlaneError } from '../../errors.ts';
import { isDenial, remedyForDenial } from '../../permission-model.ts';
import { type StoreCounters, zeroCounters } from '../store.ts';
import { type Disk, type DiskFile, hasCode, type OpenMode } from './disk.ts';

const ZEROS_BYTES = 2 ** 20;

const numbered = (prefix: string, number: number): string =>
  `${prefix}-${String(number).padStart(10, '0')}`;
export const segmentName = (number: number): string => numbered('segment', number);
export const indexName = (number: number): string => numbered('index', number);

/** The numbers of the files of one kind among `names`, ascending. */
export function numbersOf(prefix: 'segment' | 'index', names: readonly string[]): number[] {
  const pattern = new RegExp(`^${prefix}-\\d{10}$`);
  return names
    .filter((name) => pattern.test(name))
    .map((name) => Number(name.slice(-10)))
    .sort((a, b) => a - b);
}

/** A disk whose reads and writes are whole and counted, and the errors that name its files. */
export class Files {
  readonly disk: Disk;
  counters: StoreCounters = zeroCounters();

  constructor(disk: Disk) {
    this.disk = disk;
  }

  /** Shorter than `length` only where the file ends. */
  async read(file: DiskFile, position: number, length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafeSlow(length);
    let done = 0;
    while (done < length) {
      const count = await file.read(bytes.subarray(done), position + done);
      this.counters.reads++;
      this.counters.bytesRead += count;
      if (count === 0) break;
      done += count;
    }
    return bytes.subarray(0, done);
  }

  /** `barrier` names the counter of its sync. Without one, the write is not synced. */
  async write(
    file: DiskFile,
    bytes: Uint8Array,
    position: number,
    barrier?: 'syncs' | 'upkeepSyncs',
  ): Promise<void> {
    for (let done = 0; done < bytes.length; ) {
      const rest = done === 0 ? bytes : bytes.subarray(done);
      const at = position + done;
      const count = await (barrier ? file.writeDurably(rest, at) : file.write(rest, at));
      if (count === 0) throw new Error('the disk accepted no bytes');
      if (barrier) this.counters[barrier]++;
      this.counters.writes++;
      this.counters.bytesWritten += count;
      done += count;
    }
  }

  async zero(file: DiskFile, start: number, end: number): Promise<void> {
    const zeros = Buffer.alloc(Math.min(ZEROS_BYTES, end - start));
    for (let at = start; at < end; at += zeros.length) {
      await this.write(file, zeros.subarray(0, end - at), at);
    }
  }

  async sync(file: DiskFile): Promise<void> {
    this.counters.upkeepSyncs++;
    await file.sync();
  }

  async syncDirectory(): Promise<void> {
    this.counters.upkeepSyncs++;
    await this.disk.syncDirectory();
  }

  async using<T>(name: string, mode: OpenMode, work: (file: DiskFile) => Promise<T>): Promise<T> {
    const file = await this.disk.open(name, mode);
    try {
      return await work(file);
    } finally {
      await file.close();
    }
  }

  describe(name: string, offset: number, what: string): string {
    return `${join(this.disk.directory, name)} at offset ${offset}: ${what}`;
  }

  corrupt(damage: string): PostlaneError {
    return new PostlaneError(
      'STORE_CORRUPT',
      `The store is damaged. ${damage}. Nothing was changed. Restore a backup, or use \`postlane store salvage\` to copy what can be read into a new directory.`,
    );
  }

  locked(): PostlaneError {
    return new PostlaneError(
      'STORE_LOCKED',
      `The store in ${this.disk.directory} is open in another process or system. Stop that one, or use another directory.`,
    );
  }

  failure(cause: unknown): PostlaneError {
    if (cause instanceof PostlaneError) return cause;
    return new PostlaneError(
      'STORE_FAILED',
      `The store in ${this.disk.directory} failed (${(cause as Error).message}). ${remedyFor(cause, this.disk.directory)}, then open it again. What it acknowledged is kept.`,
      { cause },
    );
  }
}

function remedyFor(cause: unknown, directory: string): string {
  if (isDenial(cause)) {
    // Node takes a path that does not exist yet for a file's, unless it ends in a wildcard.
    const isInside = (cause as { resource?: string }).resource?.startsWith(directory);
    return remedyForDenial(cause, isInside ? join(directory, '*') : undefined);
  }
  if (hasCode(cause, 'ENOSPC', 'EDQUOT')) return 'The disk is full: free some space';
  if (hasCode(cause, 'EMFILE', 'ENFILE')) return 'Raise the limit on open files (`ulimit -n`)';
  const isLock = (cause as NodeJS.ErrnoException).syscall === 'listen';
  return isLock && hasCode(cause, 'EPERM', 'ENOTSUP', 'EINVAL')
    ? 'Its lock is a Unix socket, which this file system cannot hold: move it to a local one'
    : 'Check the disk, the path and its permissions';
}
