import * as real from '../../mailboxes/timers.ts';

/** Time as actors see it: timers, backoff and deadlines all come from here. */
export interface Clock {
  /** Milliseconds that never go back. */
  now(): number;
  /** Calls `callback` once, unless the returned function is called first. */
  after(ms: number, callback: () => void): () => void;
}

/** The global timers and clock, which a test's fake timers therefore control. */
export const realClock: Clock = {
  now: () => performance.now(),
  after(ms, callback) {
    if (ms === Infinity) return () => {};
    const timer = setTimeout(callback, ms);
    // Fakes may have come or gone by then, and neither kind clears the other's timers.
    const clear = clearTimeout;
    return () => clear(timer);
  },
};

export const areTimersFake = (): boolean => setTimeout !== real.setTimeout;
