import { expect, it } from 'vitest';
import { judgeLevels } from '../../bench/soak/levels.js';

const MB = 1e6;

it.each([
  ['heap', 'stays put', () => 20 * MB, true],
  ['heap', 'warms up', (n) => Math.min(n, 25) * MB, true],
  ['heap', 'gains 30 kB a sample', (n) => 20 * MB + n * 30_000, false],
  ['disk', 'is cleaned', (n) => (n % 7) * 16 * MB, true],
  ['disk', 'is cleaned too little', (n) => (n % 7) * 16 * MB + n * MB, false],
  ['files', 'loses one in ten samples', (n) => 30 + Math.floor(n / 10), false],
  ['time', 'has late spikes', (n) => (n > 90 ? 500 : 5), true],
  ['time', 'follows the work done', (n) => 5 + n, false],
  ['handles', 'cannot be read', () => undefined, false],
])('judges a series of %s that %s', (measure, _, valueAt, level) => {
  const samples = Array.from({ length: 100 }, (_, n) => ({ hub: { [measure]: valueAt(n) } }));
  expect(judgeLevels(samples)).toMatchObject([{ subject: 'hub', measure, level }]);
});
