import { availableParallelism } from 'node:os';
import { Sleeper, Waker } from '../../mailboxes/wait-free/wakeup.ts';
import { Inbox } from './inbox.ts';
import { Outlet } from './inbox-writer.ts';
import { awakeOf, bellOf, type Fabric, raisedOf } from './shared-memory.ts';

const CORES = availableParallelism();

interface Neighbour {
  readonly bell: Waker;
  readonly raised: Int32Array;
  readonly awake: Int32Array;
}

/** One thread's attachment to the fabric: its inbox, its outlets, and its sleep. */
export class Port {
  readonly fabric: Fabric;
  readonly rank: number;
  readonly inbox: Inbox;
  /** Called when there is something to do: after a ring, a spill, or a flag raised from here. */
  onWork: () => void = () => {};
  private readonly neighbours: Neighbour[];
  private readonly own: Neighbour;
  private readonly outlets: (Outlet | undefined)[] = [];
  private readonly spilling = new Set<Outlet>();
  private readonly sleeper: Sleeper;
  private waiting = false;

  constructor(fabric: Fabric, rank: number) {
    this.fabric = fabric;
    this.rank = rank;
    this.inbox = new Inbox(fabric, rank);
    this.sleeper = new Sleeper(bellOf(fabric, rank));
    this.neighbours = Array.from({ length: fabric.threads }, (_, thread) => ({
      bell: new Waker(bellOf(fabric, thread)),
      raised: raisedOf(fabric, thread),
      awake: awakeOf(fabric, thread),
    }));
    this.own = this.neighbours[rank];
  }

  outletTo(thread: number): Outlet {
    this.outlets[thread] ??= new Outlet(this.fabric, this.rank, thread, (outlet) => {
      this.spilling.add(outlet);
      this.onWork();
    });
    return this.outlets[thread];
  }

  get isSpilling(): boolean {
    return this.spilling.size > 0;
  }

  /** Moves spilled records on. True when any moved. */
  flush(): boolean {
    if (this.spilling.size === 0) return false;
    let moved = false;
    for (const outlet of this.spilling) {
      if (outlet.flush()) moved = true;
      if (!outlet.isSpilling) this.spilling.delete(outlet);
    }
    return moved;
  }

  /** Raises `flags` on a thread and wakes it. Wait-free, and needs no room. */
  raise(thread: number, flags: number): void {
    const { raised, bell } = this.neighbours[thread];
    Atomics.or(raised, 0, flags);
    if (thread === this.rank) this.onWork();
    else bell.wake();
  }

  /** The flags raised on this thread, which are lowered. */
  takeRaised(): number {
    const { raised } = this.own;
    return Atomics.load(raised, 0) === 0 ? 0 : Atomics.exchange(raised, 0, 0);
  }

  hasWork(): boolean {
    return this.inbox.mayHaveRecords() || Atomics.load(this.own.raised, 0) !== 0 || this.flush();
  }

  /** Whether this thread could spin without keeping another from a core. */
  hasFreeCore(): boolean {
    let awake = 0;
    for (const neighbour of this.neighbours) awake += neighbour.awake[0];
    return awake <= CORES;
  }

  unpark(): void {
    this.sleeper.unpark();
    if (this.own.awake[0] === 0) this.own.awake[0] = 1;
  }

  /** Has `onWork` called when work arrives. False when some is here already. */
  park(): boolean {
    if (!this.sleeper.park(this.hasWorkOrRoom)) return false;
    this.own.awake[0] = 0;
    // A wait from an earlier nap is still registered, and the next ring ends it.
    if (this.waiting) return true;
    this.waiting = true;
    this.sleeper.wait().then(() => {
      this.waiting = false;
      this.onWork();
    });
    return true;
  }

  /** After a thread's exit: it may have died between publishing and waking anyone. */
  wakeAllAfter(dead: number): void {
    this.neighbours[dead].awake[0] = 0;
    for (const { raised, bell } of this.neighbours) {
      Atomics.store(raised, 0, -1);
      bell.ring();
    }
  }

  /** Ends a wait that is still registered, which would keep this port in memory. */
  close(): void {
    this.onWork = () => {};
    this.own.bell.ring();
  }

  private readonly hasWorkOrRoom = (): boolean => {
    if (this.hasWork()) return true;
    for (const outlet of this.spilling) if (!outlet.awaitRoom()) return true;
    return false;
  };
}
