import type { Clock } from './queue.ts';

const BEATS = 4;

/** The wait before a node is tried again, after it has been lost `failures` times in a row. */
export const restMs = (failures: number): number => Math.min(50 * 2 ** failures, 1000);

/**
 * Tells which of the things being waited for are late: after between three quarters of the deadline
 * and all of it. It counts beats, so a blocked event loop on this node makes nobody else late.
 */
export class Deadlines<Key> {
  private readonly ages = new Map<Key, number>();
  private readonly clock: Clock;
  private readonly beatMs: number;
  private readonly late: (key: Key) => void;
  private cancel: (() => void) | undefined;

  constructor(clock: Clock, deadlineMs: number, late: (key: Key) => void) {
    this.clock = clock;
    this.beatMs = deadlineMs / BEATS;
    this.late = late;
  }

  /** Starts waiting for `key`, unless that has begun already. */
  start(key: Key): void {
    if (!this.ages.has(key)) this.ages.set(key, 0);
    this.cancel ??= this.clock.after(this.beatMs, () => this.beat());
  }

  stop(key: Key): void {
    this.ages.delete(key);
  }

  close(): void {
    this.ages.clear();
    this.cancel?.();
    this.cancel = undefined;
  }

  private beat(): void {
    this.cancel = undefined;
    const late: Key[] = [];
    for (const [key, age] of this.ages) {
      this.ages.set(key, age + 1);
      if (age + 1 >= BEATS) late.push(key);
      else this.start(key);
    }
    for (const key of late) if (this.ages.delete(key)) this.late(key);
  }
}
