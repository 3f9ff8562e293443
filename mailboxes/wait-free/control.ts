import { PostlaneError } from '../errors.ts';
import { LINE_BYTES } from './layout.ts';
import { WAKEUP_WORDS } from './wakeup.ts';

/*
 * What `postlane/queues` shares besides the queue itself: a line for the wakeup, one for the
 * consumer, and one for each producer. An end's line starts with its guard; a producer's goes on
 * with its count of records.
 */

/** The consumer's place among the ranks. */
export const CONSUMER = -1;

const lineOf = (rank: number): number => (2 + rank) * LINE_BYTES;

export const createControl = (producers: number): SharedArrayBuffer =>
  new SharedArrayBuffer(lineOf(producers));

export const wakeupOf = (control: SharedArrayBuffer): Int32Array =>
  new Int32Array(control, 0, WAKEUP_WORDS);

/** Counts the openings of one end, so that a holder notices it was replaced. A guard, not a lock. */
export class OpenGuard {
  private readonly openings: Int32Array;
  private readonly opening: number;
  private readonly rank: number;

  constructor(control: SharedArrayBuffer, rank: number) {
    this.openings = new Int32Array(control, lineOf(rank), 1);
    this.opening = (Atomics.add(this.openings, 0, 1) + 1) | 0;
    this.rank = rank;
  }

  check(): void {
    if (Atomics.load(this.openings, 0) === this.opening) return;
    const end = this.rank === CONSUMER ? 'The consumer' : `Producer ${this.rank}`;
    throw new PostlaneError(
      'NOT_ALLOWED',
      `${end} of this queue has been taken over. Open each end once, and again only after the thread that held it has exited.`,
    );
  }
}

const COUNT = 0;
const TAIL = 1;
const ENTRY = 2;

/**
 * How many records a rank has enqueued, exact after a kill at any step. Two entries alternate, each
 * a count and the tail that goes with it. The one that matches the lane's tail is true, so the
 * store that publishes a record also counts it.
 */
export class EnqueueCount {
  count: number;
  private readonly entries: Float64Array;

  constructor(control: SharedArrayBuffer, rank: number, tail: number) {
    this.entries = new Float64Array(control, lineOf(rank) + 8, 2 * ENTRY);
    this.count = this.entries[(this.entries[TAIL] === tail ? 0 : ENTRY) + COUNT];
  }

  /** Before publishing the record that will move the lane's tail to `tail`. */
  add(tail: number): void {
    const entry = (++this.count & 1) * ENTRY;
    this.entries[entry + TAIL] = tail;
    this.entries[entry + COUNT] = this.count;
  }
}
