import { type Clock, realClock } from '../messaging/clock.ts';

/**
 * The time by which receipts expire. A receipt that goes early lets its message run twice, so this
 * follows the wall clock back at once, and forward only after a step has lasted a whole period.
 */
export class ExpiryClock {
  private readonly clock: Clock;
  private readonly periodMs: number;
  /** The least that the wall clock was ahead of the monotonic one, in this period and the last. */
  private least = Infinity;
  private leastBefore = Infinity;
  private periodEndsAt = -Infinity;

  /** `periodMs` is at least as long as receipts are kept. */
  constructor(clock: Clock, periodMs: number) {
    this.clock = clock;
    this.periodMs = periodMs;
  }

  /** Never ahead of the wall clock. Call it also whenever receipts are dated. */
  now(): number {
    if (this.clock !== realClock) return this.clock.now();
    const wall = Date.now();
    const monotonic = this.clock.now();
    if (monotonic >= this.periodEndsAt) {
      [this.leastBefore, this.least] = [this.least, Infinity];
      this.periodEndsAt = monotonic + this.periodMs;
    }
    this.least = Math.min(this.least, wall - monotonic);
    return Math.floor(monotonic + Math.min(this.least, this.leastBefore));
  }
}
