import { type ActorEntry, BY_CALLER, BY_STORE, BY_TURN, type Waker } from './actor-entry.ts';
import { type CoordinatorContext, later } from './dependencies.ts';
import { UniqueQueue } from './unique-queue.ts';

/** The actors that one kind of waker wants loaded. */
class WakeQueue extends UniqueQueue<string> {
  /** Admitted, and perhaps not yet running. A live call may find these ahead of it. */
  readonly starting = new Set<ActorEntry>();
  readonly maxStarting: number;
  /** How many that it admitted are still in memory. */
  loaded = 0;

  constructor(maxStarting: number) {
    super();
    this.maxStarting = maxStarting;
  }
}

/** Of `maxLoaded`, what each queue may load even if others have taken all the room. */
const RESERVED_SHARE = 1 / 8;
/** After this long without an admission, the limits rise by one. */
const STALL_MS = 1_000;
/** After this long, an actor that is in its `started` hook is no longer ahead of any live call. */
const STARTING_MS = 5;

/**
 * Decides when an actor with work may be loaded, so that a backlog keeps within `maxLoaded`. An
 * actor that a caller waits for never queues, so asks between actors cannot deadlock here. Waits that
 * the coordinator cannot see, such as for a promise that a queued actor would resolve, end by `STALL_MS`.
 */
export class LoadLimit {
  private readonly context: CoordinatorContext;
  private readonly maxLoaded: number;
  private readonly wake: (address: string, waker: Waker) => void;
  /** By waker, which is also their order of priority. */
  private readonly queues = [new WakeQueue(1024), new WakeQueue(64), new WakeQueue(64)];
  private loaded = 0;
  /** What stalls have added to the limits, until the queues are empty. */
  private extra = 0;
  private hasAdmitted = false;
  private isScheduled = false;
  private isTimingStarts = false;
  private cancelStallCheck: (() => void) | undefined = undefined;

  /** `wake` is given each address whose turn has come, and calls `admit` if it still has work. */
  constructor(
    context: CoordinatorContext,
    maxLoaded: number,
    wake: (address: string, waker: Waker) => void,
  ) {
    this.context = context;
    this.maxLoaded = maxLoaded;
    this.wake = wake;
  }

  get waiting(): number {
    const { queues } = this;
    return queues[BY_CALLER].size + queues[BY_TURN].size + queues[BY_STORE].size;
  }

  isWaiting(address: string): boolean {
    return this.queues.some((queue) => queue.has(address));
  }

  /** Whether an actor may be admitted without queueing. */
  isOpenTo(waker: Waker): boolean {
    const queue = this.queues[waker];
    return queue.size === 0 && this.hasRoom(queue);
  }

  /** Queues an actor, or moves it to a more urgent queue. */
  enqueue(address: string, waker: Waker): void {
    const { queues } = this;
    const present = queues.findIndex((queue) => queue.has(address));
    if (present >= 0 && present <= waker) return;
    if (present >= 0) queues[present].delete(address);
    queues[waker].add(address);
    // Idle actors make room after a commit.
    this.context.writer.request();
    this.proceed();
  }

  /** Counts an actor as loaded. Without a waker, a caller is waiting for it. */
  admit(entry: ActorEntry, waker: Waker | undefined): void {
    for (const queue of this.queues) queue.delete(entry.address);
    entry.isAdmitted = true;
    entry.waker = waker;
    this.loaded++;
    if (waker === undefined) return;
    this.queues[waker].loaded++;
    this.queues[waker].starting.add(entry);
  }

  /** An actor has left memory. */
  release(entry: ActorEntry): void {
    if (!entry.isAdmitted) return;
    this.loaded--;
    if (entry.waker !== undefined) {
      this.queues[entry.waker].loaded--;
      this.queues[entry.waker].starting.delete(entry);
    }
    this.proceed();
  }

  drop(isLeaving: (address: string) => boolean): void {
    for (const queue of this.queues) queue.deleteAll(isLeaving);
    this.watchForStall();
  }

  /** There may be room again. */
  proceed(): void {
    if (this.isScheduled || this.waiting === 0) return;
    this.isScheduled = true;
    Promise.resolve().then(this.wakeAll);
  }

  private readonly wakeAll = (): void => {
    this.isScheduled = false;
    for (const waker of [BY_CALLER, BY_TURN, BY_STORE] as const) {
      const queue = this.queues[waker];
      while (queue.size > 0 && this.hasRoom(queue)) {
        this.hasAdmitted = true;
        this.wake(queue.shift(), waker);
      }
    }
    this.watchForStall();
  };

  private hasRoom({ starting, maxStarting, loaded }: WakeQueue): boolean {
    const { maxLoaded, extra } = this;
    if (this.loaded >= maxLoaded + extra && loaded >= maxLoaded * RESERVED_SHARE + extra)
      return false;
    if (starting.size < maxStarting + extra) return true;
    for (const entry of starting) {
      if (entry.phase === 'running' || !entry.isBusy) starting.delete(entry);
    }
    if (starting.size < maxStarting + extra) return true;
    if (!this.isTimingStarts) later(this.context.deps.env.clock, STARTING_MS, this.passSlowStarts);
    this.isTimingStarts = true;
    return false;
  }

  private readonly passSlowStarts = (): void => {
    this.isTimingStarts = false;
    for (const { starting } of this.queues) {
      for (const entry of starting) if (entry.phase === 'starting') starting.delete(entry);
    }
    this.proceed();
  };

  private watchForStall(): void {
    if (this.waiting === 0) {
      this.cancelStallCheck?.();
      this.cancelStallCheck = undefined;
      this.extra = 0;
    } else if (this.cancelStallCheck === undefined) {
      this.hasAdmitted = false;
      this.cancelStallCheck = later(this.context.deps.env.clock, STALL_MS, this.checkForStall);
    }
  }

  private readonly checkForStall = (): void => {
    this.cancelStallCheck = undefined;
    if (!this.hasAdmitted) this.extra++;
    this.context.writer.request();
    this.wakeAll();
  };
}
