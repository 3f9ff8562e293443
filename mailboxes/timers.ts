// The real timers and clock, for the runtime's own work. A test's fake timers replace the globals,
// `process.nextTick` and the exports of `node:timers`, and work left to those would never be done.

import { performance } from 'node:perf_hooks';
import timers from 'node:timers';
import { onAbort } from './abort.ts';

/**
 * Taking a function at import is enough, unless fakes came first. Those of Jest, vitest and Sinon
 * lead to their clock, which keeps what they replaced.
 */
function original<Owner, Name extends keyof Owner & string>(owner: Owner, name: Name): Owner[Name] {
  const fake = owner[name] as { clock?: Record<string, Owner[Name] | undefined> };
  return fake.clock?.[`_${name}`] ?? owner[name];
}

export const setTimeout = original(timers, 'setTimeout');
export const clearTimeout = original(timers, 'clearTimeout');
export const setInterval = original(timers, 'setInterval');
export const clearInterval = original(timers, 'clearInterval');
export const setImmediate = original(timers, 'setImmediate');
export const queueMicrotask = original(globalThis, 'queueMicrotask');
export const nextTick = original(process, 'nextTick');

/** Milliseconds that never go back. */
export const monotonicNow: () => number = Object.getPrototypeOf(performance).now.bind(performance);

/** Resolves after `ms`, or as soon as `signal` is aborted. */
export function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const wake = (): void => {
      clearTimeout(timer);
      unlisten?.();
      resolve();
    };
    const timer = setTimeout(wake, ms);
    const unlisten = signal && onAbort(signal, wake);
  });
}

/** Resolves once timers and I/O have had the thread. */
export function yieldToLoop(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
