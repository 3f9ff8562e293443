import { describe, expect, it } from 'vitest';
import { exploreAll, exploreSeeded, runOnce, type Scenario } from '../../support/scheduler.ts';

/** Two threads that each run `step` on one shared word, which must end as 2. */
const twice =
  (step: (words: Int32Array) => unknown): Scenario =>
  () => {
    const words = new RealWords(new SharedArrayBuffer(4));
    return {
      scripts: ['a', 'b'].map((name) => ({ name, body: () => step(new Int32Array(words.buffer)) })),
      check() {
        if (words[0] !== 2) throw new Error('Lost update');
      },
    };
  };
const RealWords = Int32Array;
const racy = twice((words) => words[0]++);

describe('the scheduler', () => {
  it('runs each interleaving once', () => {
    const threeSteps = twice((words) => words[0] + Atomics.add(words, 0, 1) + words[0]);
    // Two threads of three steps interleave in C(6, 3) ways.
    expect([0, 1, 9].map((bound) => exploreAll(threeSteps, bound))).toEqual([2, 6, 20]);
  });

  it('finds a race between plain accesses, and prints the schedule', () => {
    expect(exploreAll(racy, 0)).toBe(2);
    expect(() => exploreAll(racy, 1)).toThrow(
      'Lost update (schedule: a from step 0, b from step 0, a from step 1)',
    );
  });

  it('prints a seed that repeats the failure', () => {
    let seed = -1;
    try {
      exploreSeeded(racy, 200);
    } catch (error) {
      seed = Number(/seed (\d+)/.exec(String(error))![1]);
    }
    expect(exploreSeeded(racy, seed)).toBe(seed);
    expect(() => exploreSeeded(racy, 1, seed)).toThrow(`Lost update (seed ${seed})`);
  });

  it('refuses an access that it cannot trace, and a thread that never ends', () => {
    expect(() => runOnce(twice((words) => words.fill(2)))).toThrow('not traced');
    expect(() =>
      runOnce(
        twice((words) => {
          while (words[0] === 0);
        }),
      ),
    ).toThrow('No end');
    expect(Int32Array).toBe(RealWords);
  });
});
