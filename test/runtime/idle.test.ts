import { expect, it } from 'vitest';
import { runProgram } from '../support/system.ts';

it('a worker actor idle for 5 s still answers and ticks, on under 1% of a core', {
  tags: ['long'],
}, async () => {
  const { stdout } = await runProgram(new URL('./fixtures/idle.js', import.meta.url));
  const { share, ticks, echo } = JSON.parse(stdout);
  expect(echo).toBe(1);
  expect(ticks).toBeGreaterThanOrEqual(3);
  expect(share).toBeLessThan(0.01);
});
