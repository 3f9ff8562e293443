import { PostlaneError } from '../../mailboxes/errors.ts';
import { markInstances } from '../../mailboxes/package-copies.ts';
import { yieldToLoop } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import type { Clock } from '../messaging/clock.ts';

/** Time that passes only when a test says so. */
export interface ManualClock {
  /** The time in milliseconds, which starts at 0. */
  now(): number;
  /**
   * Lets `ms` pass. Timers fire in order, and the actors settle before the first and after each, so
   * a timer that is set on the way fires too if it falls due in time.
   */
  advance(ms: number): Promise<void>;
  /** Resolves once `ms` have passed on this clock. For stand-ins that are meant to be slow. */
  sleep(ms: number): Promise<void>;
}

/** How many timers may follow one another while no time passes. */
const MAX_ROUNDS_AN_INSTANT = 10_000;

const span = is.rule(
  'a finite number of milliseconds, at least 0',
  (value) => Number.isFinite(value) && (value as number) >= 0,
);

/** A manual clock as the runtime sees it. */
export class Timeline implements ManualClock, Clock {
  /** One for each running system. It resolves once that system has nothing left to do. */
  readonly settlers = new Set<() => Promise<void>>();
  private time = 0;
  /** The keys of `timers`, ascending. */
  private readonly instants: number[] = [];
  private readonly timers = new Map<number, Set<{ readonly callback: () => void }>>();
  private lastAdvance: Promise<unknown> = Promise.resolve();

  now(): number {
    return this.time;
  }

  after(ms: number, callback: () => void): () => void {
    if (ms === Infinity) return () => {};
    const timer = { callback };
    const due = this.timersAt(this.time + ms).add(timer);
    return () => due.delete(timer);
  }

  async sleep(ms: number): Promise<void> {
    is.checkValue('sleep', 'ms', ms, span);
    await new Promise<void>((resolve) => this.after(ms, resolve));
  }

  async advance(ms: number): Promise<void> {
    is.checkValue('advance', 'ms', ms, span);
    const advanced = this.lastAdvance.then(() => this.runUntil(this.time + ms));
    this.lastAdvance = advanced.catch(() => {});
    await advanced;
  }

  private timersAt(instant: number): Set<{ readonly callback: () => void }> {
    const { instants, timers } = this;
    const due = timers.get(instant) ?? new Set();
    if (!timers.has(instant)) {
      instants.splice(instants.findLastIndex((other) => other < instant) + 1, 0, instant);
      timers.set(instant, due);
    }
    return due;
  }

  private async runUntil(end: number): Promise<void> {
    const { instants, timers } = this;
    await this.settle();
    for (let rounds = 0; instants[0] <= end; ) {
      rounds = instants[0] === this.time ? rounds + 1 : 0;
      if (rounds > MAX_ROUNDS_AN_INSTANT) {
        const text = `Time cannot pass, because timers of 0 ms have followed one another ${MAX_ROUNDS_AN_INSTANT} times. Give a timer that repeats at least 1 ms.`;
        throw new PostlaneError('NOT_ALLOWED', text);
      }
      const due = this.timersAt(instants[0]);
      this.time = instants.shift() as number;
      timers.delete(this.time);
      if (due.size === 0) continue;
      // All at once, so that the seed decides which of their actors runs first.
      for (const { callback } of due) callback();
      await this.settle();
    }
    this.time = end;
  }

  private async settle(): Promise<void> {
    if (this.settlers.size === 0) await yieldToLoop();
    for (const settle of this.settlers) await settle();
  }
}
markInstances(Timeline);

/** A clock for `createTestSystem`. Make one yourself to share it, or to have it before the system. */
export function manualClock(): ManualClock {
  return new Timeline();
}
