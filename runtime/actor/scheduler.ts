import { monotonicNow, nextTick, setImmediate, yieldToLoop } from '../../mailboxes/timers.ts';
import { BACKLOG_SLICE_MS, BacklogGc } from './backlog-gc.ts';
import { inEmptyContext, mayHaveStores } from './empty-context.ts';

/** Something with work to do on this thread. */
export interface Runnable {
  /** The scheduler's link to the one that runs next. */
  next: Runnable | undefined;
  run(): void;
}

/** The work that comes from other threads. */
export interface WorkSource {
  /** Takes in what has arrived, without waiting. */
  poll(): void;
  /** Like `poll`, but takes in only about as many messages as the `turns` just taken. */
  topUp(turns: number): void;
  /** Nothing is runnable. Takes in work, spinning if that pays; or parks and returns false. */
  seek(): boolean;
}

/** Turns that one actor takes before the next gets the thread. */
export const BATCH_TURNS = 256;
/** How long actors run before timers and I/O get the thread. */
const SLICE_MS = 1;
/** Reading the clock costs about as much as two messages, so it is read at growing intervals. */
const MAX_TURNS_UNCHECKED = 32;
/** A slice that ends this late had slow turns, so the intervals start small again. */
const OVERRUN_MS = 4;

const resolved = Promise.resolve();

/**
 * Runs one thread's actors in slices. Within a slice it continues from microtasks, so a reply
 * reaches its asker and the next ask reaches its actor without a trip round the event loop.
 * Runnables start in an empty async context, since whoever woke the scheduler is not their caller.
 */
export class Scheduler {
  /** Turns taken so far. */
  turns = 0;
  workSource: WorkSource | undefined = undefined;
  readonly backlogGc = new BacklogGc();
  /** Each is called once, when the thread next has something to do. */
  readonly onBusy: (() => void)[] = [];
  /** Steps out of a kind of async context that `inEmptyContext` does not know. */
  private detach: ((work: () => void) => void) | undefined = undefined;
  private first: Runnable | undefined = undefined;
  private last: Runnable | undefined = undefined;
  /** Children that have yet to start, the next one last. */
  private readonly children: Runnable[] = [];
  private isRunning = false;
  private needsNewContext = false;
  /** A call of `drain` is running or on its way. */
  private draining = false;
  private seeking = false;
  private sliceOpen = false;
  private sliceOver = false;
  private sliceStart = 0;
  private stride = 1;
  private maxStride = MAX_TURNS_UNCHECKED;
  private untilCheck = 1;
  private untilPause = MAX_TURNS_UNCHECKED;

  get isIdle(): boolean {
    return this.first === undefined && this.children.length === 0;
  }

  /** From now on runnables start inside `leave`. */
  detachWith(leave: (work: () => void) => void): void {
    this.detach = leave;
  }

  /** The running turn goes on later, and keeps its async context with whatever it has put there. */
  renewContext(): void {
    this.needsNewContext = mayHaveStores();
  }

  add(runnable: Runnable): void {
    if (this.last === undefined) this.first = runnable;
    else this.last.next = runnable;
    this.last = runnable;
    if (this.draining) return;
    this.draining = true;
    this.soon(this.drain);
  }

  /**
   * For a child of the running actor. It starts ahead of the queue, so a tree of actors grows depth
   * first, and only a few of its branches are in memory at once. That lasts for one slice.
   */
  addChild(runnable: Runnable): void {
    if (this.isRunning) this.children.push(runnable);
    else this.add(runnable);
  }

  /** Lets the caller take one turn, in a microtask of its own, if nothing else waits to run. */
  claim(): boolean {
    if (this.draining || this.sliceOver || this.detach !== undefined) return false;
    this.draining = true;
    return true;
  }

  /** The claimed turn is over. Runs whatever became runnable meanwhile. */
  endClaim(): void {
    if (!this.sliceOpen) this.openSlice();
    this.countTurn();
    this.drain();
  }

  /** Counts one turn. True when the runnable must return, to let the event loop run. */
  countTurn(): boolean {
    this.turns++;
    return --this.untilCheck <= 0 && this.checkClock();
  }

  /**
   * For a call that is over at once. Usually resolved already; but a loop that awaits such calls
   * would never reach the event loop, so at the end of a slice this waits for its next turn.
   */
  pace(): Promise<void> {
    if (--this.untilPause > 0) return resolved;
    this.untilPause = MAX_TURNS_UNCHECKED;
    if (!this.sliceOpen) this.openSlice();
    if (!this.isSliceDue) return resolved;
    return yieldToLoop();
  }

  /** Has the work source looked at soon: something has arrived, or is about to. */
  expectWork(): void {
    if (this.seeking || this.workSource === undefined) return;
    this.seeking = true;
    // From a microtask, nextTick comes after every other microtask, so spinning delays none.
    this.soon(this.seekLater);
  }

  private soon(task: () => void): void {
    if (this.detach === undefined) resolved.then(task);
    else this.detach(() => resolved.then(task));
  }

  private checkClock(): boolean {
    // Quick turns take in no more than they handle, so a backlog waits as bytes, not as objects.
    if (this.stride === MAX_TURNS_UNCHECKED) this.workSource?.topUp(this.stride);
    else this.workSource?.poll();
    this.stride = Math.min(this.stride * 2, this.maxStride);
    this.untilCheck = this.stride;
    const ranMs = monotonicNow() - this.sliceStart;
    const lateMs = ranMs - (this.backlogGc.isOn ? BACKLOG_SLICE_MS : SLICE_MS);
    if (lateMs > OVERRUN_MS) this.maxStride = 1;
    this.sliceOver = lateMs >= 0;
    return this.sliceOver;
  }

  private get isSliceDue(): boolean {
    return monotonicNow() - this.sliceStart >= SLICE_MS;
  }

  private openSlice(): void {
    this.sliceOpen = true;
    this.sliceStart = monotonicNow();
    this.stride = this.untilCheck = 1;
    this.maxStride = Math.min(this.maxStride * 2, MAX_TURNS_UNCHECKED);
    setImmediate(this.closeSlice);
    while (this.onBusy.length > 0) this.onBusy.pop()?.();
  }

  private readonly closeSlice = (): void => {
    const wasCutShort = this.sliceOver;
    this.sliceOpen = this.sliceOver = false;
    if (!wasCutShort) return;
    this.backlogGc.outlastSlice();
    this.seeking = false;
    this.drain();
  };

  private readonly drain = (): void => {
    this.draining = true;
    if (!this.sliceOpen) this.openSlice();
    if (this.backlogGc.takeNew()) this.sliceStart = monotonicNow();
    while (!this.sliceOver && !this.isIdle) inEmptyContext(this.runQueued);
    if (this.sliceOver) {
      while (this.children.length > 0) this.add(this.children.pop() as Runnable);
      return;
    }
    this.backlogGc.end();
    this.draining = false;
    this.expectWork();
  };

  private readonly runQueued = (): void => {
    const { children } = this;
    this.needsNewContext = false;
    while (!this.sliceOver && !this.needsNewContext) {
      const runnable = children.length > 0 ? children.pop() : this.shift();
      if (runnable === undefined) return;
      const waiting = children.length;
      this.run(runnable);
      // Siblings start in the order they were spawned.
      if (children.length > waiting + 1)
        for (const child of children.splice(waiting).reverse()) children.push(child);
    }
  };

  /** Users' errors never get this far. The runtime's own must not stop the other actors in silence. */
  private run(runnable: Runnable): void {
    this.isRunning = true;
    try {
      runnable.run();
    } catch (error) {
      nextTick(() => {
        throw error;
      });
    }
    this.isRunning = false;
  }

  private shift(): Runnable | undefined {
    const runnable = this.first;
    if (runnable === undefined) return undefined;
    this.first = runnable.next;
    if (this.first === undefined) this.last = undefined;
    else runnable.next = undefined;
    return runnable;
  }

  private readonly seekLater = (): void => nextTick(this.seek);

  private readonly seek = (): void => {
    if (!this.sliceOpen) this.openSlice();
    this.sliceOver ||= this.isSliceDue;
    if (this.sliceOver) return;
    const found = this.workSource?.seek();
    this.seeking = false;
    if (found) this.expectWork();
  };
}
