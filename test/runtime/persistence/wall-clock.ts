import { onTestFinished } from 'vitest';

/** Moves the wall clock, and not the monotonic one, until the test ends. */
export function stepClock(ms: number) {
  const before = Date.now;
  Date.now = () => before() + ms;
  onTestFinished(() => {
    Date.now = before;
  });
}
