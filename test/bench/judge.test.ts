import { expect, it } from 'vitest';
import { judge } from '../../bench/harness/measure.js';

const sides = { postlane: { median: 10 }, peer: { median: 2 }, absent: { skipped: 'no erl' } };

it.each([
  ['/s', { peer: 'peer', reach: 5 }, { measured: 5, met: true }],
  ['/s', { peer: 'peer', reach: 6 }, { measured: 5, met: false }],
  ['µs', { peer: 'peer', reach: 1 }, { measured: 0.2, met: false }],
  ['B', { reach: 10 }, { measured: 10, met: true }],
  ['B', { reach: 9 }, { measured: 10, met: false }],
  ['s', { peer: 'absent', reach: 1 }, { skipped: true }],
])('judges a row in %s with the target %j', (unit, target, verdict) => {
  expect(judge(target, unit, sides)).toEqual({ side: 'postlane', ...target, ...verdict });
});
