import { clearTimeout, setTimeout } from '../../../mailboxes/timers.ts';
import { MAX_DELAY_MS } from '../../../mailboxes/validation.ts';
import { type Clock, realClock } from '../../messaging/clock.ts';

/** When a stored timer is to fire. */
export interface Due {
  /** By the wall clock. */
  readonly dueAt: number;
  /** How far the wall clock was ahead of the monotonic one when `dueAt` was worked out. */
  readonly offset: number;
}

interface Entry extends Due {
  readonly callback: () => void;
  /** Keeps timers that are due together in the order they were set. */
  readonly order: number;
  /** `dueAt`, less what the wall clock has gone back since. */
  firesAt: number;
  /** In the heap, or -1. */
  index: number;
}

/** How often the wall clock is looked at while a timer is pending. */
const POLL_MS = 1_000;
/** A smaller change in the offset is taken for the noise of reading two clocks. */
const STEP_MS = 25;
/** More than that noise, so that no timer fires early by a wall clock that has not stepped. */
const SLACK_MS = 2 * STEP_MS;
const MAX_FIRED_AT_ONCE = 4096;

const precedes = (a: Entry, b: Entry): boolean =>
  a.firesAt < b.firesAt || (a.firesAt === b.firesAt && a.order < b.order);

/**
 * A coordinator's stored timers, on one timer of the clock. Each fires once the wall clock has reached
 * its time or its delay has passed on the monotonic clock, whichever comes first.
 */
export class TimerQueue {
  /** As of the last call of `now`. */
  offset = 0;
  private readonly clock: Clock;
  private readonly heap: Entry[] = [];
  private added = 0;
  /** When the clock's timer is set for, by the monotonic clock. */
  private wakesAt = Infinity;
  private cancelWake: (() => void) | undefined = undefined;
  private poll: NodeJS.Timeout | undefined = undefined;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  /** The time as it is stored. */
  now(): number {
    if (this.clock !== realClock) return this.clock.now();
    const now = Date.now();
    const offset = now - this.clock.now();
    if (Math.abs(offset - this.offset) > STEP_MS) {
      this.offset = offset;
      for (const entry of this.heap) entry.firesAt = this.timeOf(entry);
      for (let index = (this.heap.length >> 1) - 1; index >= 0; index--) this.sink(index);
    }
    return now;
  }

  isDue(due: Due): boolean {
    return this.now() >= this.timeOf(due);
  }

  /** Calls `callback` once `due` has come, however far off, and never at once. Returns the undo. */
  add(due: Due, callback: () => void): () => void {
    const { clock, heap } = this;
    const now = this.now();
    // A manual clock does not step, and has its own order of timers.
    if (clock !== realClock) return clock.after(Math.max(0, due.dueAt - now), callback);
    const { dueAt, offset } = due;
    const firesAt = this.timeOf(due);
    const entry = { dueAt, offset, callback, order: ++this.added, firesAt, index: heap.length };
    heap.push(entry);
    this.rise(entry.index);
    this.setWake(now);
    return () => this.remove(entry);
  }

  private timeOf({ dueAt, offset }: Due): number {
    return dueAt - Math.max(0, offset - this.offset - SLACK_MS);
  }

  private setWake(now: number): void {
    if (this.heap.length === 0) return;
    // A real timer, which a test's fake ones neither hold up nor run for ever.
    this.poll ??= setTimeout(this.fire, POLL_MS).unref();
    const ms = Math.min(MAX_DELAY_MS, Math.max(0, Math.ceil(this.heap[0].firesAt - now)));
    const wakesAt = this.clock.now() + ms;
    if (wakesAt >= this.wakesAt) return;
    this.cancelWake?.();
    this.wakesAt = wakesAt;
    this.cancelWake = this.clock.after(ms, this.fire);
  }

  private readonly fire = (): void => {
    const { heap } = this;
    const now = this.now();
    this.clearWake();
    for (let count = 0; count < MAX_FIRED_AT_ONCE && heap[0]?.firesAt <= now; count++) {
      const [first] = heap;
      this.remove(first);
      first.callback();
    }
    this.setWake(this.now());
  };

  private clearWake(): void {
    this.cancelWake?.();
    clearTimeout(this.poll);
    this.cancelWake = this.poll = undefined;
    this.wakesAt = Infinity;
  }

  private remove(entry: Entry): void {
    const { heap } = this;
    const { index } = entry;
    if (index < 0) return;
    const last = heap.pop() as Entry;
    entry.index = -1;
    if (heap.length === 0) this.clearWake();
    if (last === entry) return;
    this.place(last, index);
    this.rise(index);
    this.sink(last.index);
  }

  private rise(from: number): void {
    const { heap } = this;
    const entry = heap[from];
    let index = from;
    for (; index > 0 && precedes(entry, heap[(index - 1) >> 1]); index = (index - 1) >> 1) {
      this.place(heap[(index - 1) >> 1], index);
    }
    this.place(entry, index);
  }

  private sink(from: number): void {
    const { heap } = this;
    const entry = heap[from];
    let index = from;
    for (let child = 2 * index + 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++;
      if (!precedes(heap[child], entry)) break;
      this.place(heap[child], index);
      index = child;
    }
    this.place(entry, index);
  }

  private place(entry: Entry, index: number): void {
    this.heap[index] = entry;
    entry.index = index;
  }
}
