/** Time as actors see it: timers, backoff and deadlines all come from here. */
export interface Clock {
  /** Milliseconds that never go back. */
  now(): number;
  /** Calls `callback` once, unless the returned function is called first. */
  after(ms: number, callback: () => void): () => void;
}

export const realClock: Clock = {
  now: () => performance.now(),
  after(ms, callback) {
    if (ms === Infinity) return () => {};
    const timer = setTimeout(callback, ms);
    return () => clearTimeout(timer);
  },
};
