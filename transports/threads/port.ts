import { availableParallelism } from 'node:os';
import { Sleeper, Waker } from '../../mailboxes/wait-free/wakeup.ts';
import { Inbox } from './inbox.ts';
import { InboxWriter } from './inbox-writer.ts';
import { awakeOf, raisedOf, type SharedMemory, wakeupOf } from './shared-memory.ts';

const CORES = availableParallelism();

interface ThreadFlags {
  readonly wakeup: Waker;
  readonly raised: Int32Array;
  readonly awake: Int32Array;
}

/** One thread's attachment to the shared memory: its inbox, its writers, and its sleep. */
export class Port {
  readonly sharedMemory: SharedMemory;
  readonly rank: number;
  readonly inbox: Inbox;
  /** Called when there is something to do: after a ring, a spill, or a flag raised from here. */
  onWork: () => void = () => {};
  private readonly threadFlags: ThreadFlags[];
  private readonly own: ThreadFlags;
  private readonly writers: (InboxWriter | undefined)[] = [];
  private readonly spilling = new Set<InboxWriter>();
  private readonly sleeper: Sleeper;
  private waiting = false;

  constructor(sharedMemory: SharedMemory, rank: number) {
    this.sharedMemory = sharedMemory;
    this.rank = rank;
    this.inbox = new Inbox(sharedMemory, rank);
    this.sleeper = new Sleeper(wakeupOf(sharedMemory, rank));
    this.threadFlags = Array.from({ length: sharedMemory.threads }, (_, thread) => ({
      wakeup: new Waker(wakeupOf(sharedMemory, thread)),
      raised: raisedOf(sharedMemory, thread),
      awake: awakeOf(sharedMemory, thread),
    }));
    this.own = this.threadFlags[rank];
  }

  writerTo(thread: number): InboxWriter {
    this.writers[thread] ??= new InboxWriter(this.sharedMemory, this.rank, thread, (writer) => {
      this.spilling.add(writer);
      this.onWork();
    });
    return this.writers[thread];
  }

  get isSpilling(): boolean {
    return this.spilling.size > 0;
  }

  /** Moves spilled records on. True when any moved. */
  flush(): boolean {
    if (this.spilling.size === 0) return false;
    let moved = false;
    for (const writer of this.spilling) {
      if (writer.flush()) moved = true;
      if (!writer.isSpilling) this.spilling.delete(writer);
    }
    return moved;
  }

  /** Raises `flags` on a thread and wakes it. Wait-free, and needs no room. */
  raise(thread: number, flags: number): void {
    const { raised, wakeup } = this.threadFlags[thread];
    Atomics.or(raised, 0, flags);
    if (thread === this.rank) this.onWork();
    else wakeup.wake();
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
    for (const flags of this.threadFlags) awake += flags.awake[0];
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
    this.threadFlags[dead].awake[0] = 0;
    for (const { raised, wakeup } of this.threadFlags) {
      Atomics.store(raised, 0, -1);
      wakeup.ring();
    }
  }

  /** Ends a wait that is still registered, which would keep this port in memory. */
  close(): void {
    this.onWork = () => {};
    this.own.wakeup.ring();
  }

  private readonly hasWorkOrRoom = (): boolean => {
    if (this.hasWork()) return true;
    for (const writer of this.spilling) if (!writer.awaitRoom()) return true;
    return false;
  };
}
