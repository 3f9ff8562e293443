import { clearTimeout, setImmediate, setTimeout } from '../../mailboxes/timers.ts';
import type { Ask } from './ask.ts';
import { areTimersFake, type Clock } from './clock.ts';

/** An ask that has waited this long gets a timer of its own. */
const AGING_MS = 50;

/**
 * The deadlines of one thread's asks. Most settle within microseconds, and cost neither a timer nor
 * a look at the clock. A timeout counts from the end of the event loop's turn that made the ask.
 */
export class AskTimeouts {
  /** Those that have waited for a while, and have no timeout. */
  readonly unlimited = new Set<Ask>();
  /** Called when one joins them. */
  onUnlimited: () => void = () => {};
  private readonly clock: Clock;
  /** Made in this turn of the event loop. */
  private fresh: Ask[] = [];
  /** Outlived theirs. One timer serves them all. */
  private aging: { readonly ask: Ask; readonly since: number }[] = [];
  private agingTimer: NodeJS.Timeout | undefined = undefined;
  private readonly timed = new Set<Ask>();

  constructor(clock: Clock) {
    this.clock = clock;
  }

  add(ask: Ask): void {
    const { fresh } = this;
    const last = fresh.length - 1;
    // A test may move fake time past the deadline before any real time has passed.
    if (areTimersFake()) this.time(ask, ask.timeoutMs);
    else if (last >= 0 && fresh[last].settled) fresh[last] = ask;
    else if (fresh.push(ask) === 1) setImmediate(this.age);
  }

  /** Every ask that has not settled. */
  pending(): Ask[] {
    this.arm();
    return [...this.timed, ...this.unlimited];
  }

  /** Gives every pending ask its own timer now. */
  readonly arm = (): void => {
    this.age();
    clearTimeout(this.agingTimer);
    this.agingTimer = undefined;
    this.timeOldest(this.aging.length);
  };

  /** Arms only the asks that were waiting when the timer was set. Later ones wait for the next. */
  private wait(): void {
    const setAt = this.clock.now();
    this.agingTimer = setTimeout(() => {
      const young = this.aging.findIndex(({ since }) => since > setAt);
      this.timeOldest(young < 0 ? this.aging.length : young);
      this.agingTimer = undefined;
      if (this.aging.length > 0) this.wait();
    }, AGING_MS);
  }

  private timeOldest(count: number): void {
    const now = this.clock.now();
    for (const { ask, since } of this.aging.splice(0, count)) {
      if (!ask.settled) this.time(ask, Math.max(0, ask.timeoutMs - (now - since)));
    }
  }

  private readonly age = (): void => {
    const { fresh } = this;
    const since = this.clock.now();
    this.fresh = [];
    this.aging = this.aging.filter(({ ask }) => !ask.settled);
    for (const ask of fresh) {
      if (ask.settled) continue;
      if (ask.timeoutMs <= 2 * AGING_MS) this.time(ask, ask.timeoutMs);
      else this.aging.push({ ask, since });
    }
    if (this.aging.length > 0 && this.agingTimer === undefined) this.wait();
  };

  private time(ask: Ask, ms: number): void {
    const cancel = this.clock.after(ms, () => ask.timeOut());
    const asks = (ms === Infinity ? this.unlimited : this.timed).add(ask);
    ask.onSettled(() => {
      cancel();
      asks.delete(ask);
    });
    if (ms === Infinity) this.onUnlimited();
  }
}
