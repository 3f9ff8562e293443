import { describe, expect, it } from 'vitest';
import { isLinearizable, type Operation } from '../../support/linearizable.ts';
import { seeded } from '../../support/random.ts';

const enqueue = (value, start, end): Operation => ({ kind: 'enqueue', value, start, end });
const dequeue = (value, start, end): Operation => ({ kind: 'dequeue', value, start, end });

/** The definition itself: every order of every choice of crashed calls. */
function bruteForce(left: Operation[], queue: unknown[] = []): boolean {
  if (left.every(({ end }) => end === Infinity)) return true;
  return left.some((call) => {
    if (left.some((other) => other.end < call.start)) return false;
    const rest = left.filter((other) => other !== call);
    if (call.kind === 'enqueue') return bruteForce(rest, [...queue, call.value]);
    return (call.end === Infinity || queue[0] === call.value) && bruteForce(rest, queue.slice(1));
  });
}

/** A correct sequential run, stretched so that calls overlap, with some crashed or falsified. */
function randomHistory(seed: number, length: number, crashRate: number, lieRate: number) {
  const random = seeded(seed);
  const below = (limit: number) => Math.floor(random() * limit);
  const queue: number[] = [];
  let next = 0;
  return Array.from({ length }, (_, index) => {
    const start = 2 * index - below(5);
    const end = random() < crashRate ? Infinity : 2 * index + below(5);
    if (random() < 0.55) {
      if (random() >= lieRate) queue.splice(random() < lieRate ? 0 : queue.length, 0, next);
      return enqueue(next++, start, end);
    }
    const value = random() < lieRate ? [undefined, below(next + 1)][below(2)] : queue.shift();
    return dequeue(end === Infinity ? undefined : value, start, end);
  });
}

describe('the linearizability checker', () => {
  const [a, b] = [enqueue('a', 0, 1), enqueue('b', 2, 3)];

  it.each([
    ['overlapping enqueues in either order', true, [enqueue('a', 0, 2), b, dequeue('b', 4, 5)]],
    ['overtaking', false, [a, b, dequeue('b', 4, 5)]],
    ['a duplicate', false, [a, dequeue('a', 2, 3), dequeue('a', 4, 5)]],
    ['an invented value', false, [dequeue('a', 0, 1)]],
    ['a stranded value', false, [a, dequeue(undefined, 2, 3)]],
    [
      'a crashed enqueue that shows late',
      true,
      [enqueue('a', 0, Infinity), dequeue(undefined, 1, 2), dequeue('a', 3, 4)],
    ],
    ['a loss to a crash', true, [a, b, dequeue(undefined, 4, Infinity), dequeue('b', 5, 6)]],
    [
      'two losses to one crash',
      false,
      [a, b, dequeue(undefined, 4, Infinity), dequeue(undefined, 5, 6)],
    ],
  ])('judges %s', (_, verdict, history) => {
    expect(isLinearizable(history)).toBe(verdict);
  });

  it('agrees with brute force on 10,000 small histories', () => {
    let accepted = 0;
    for (let seed = 0; seed < 10_000; seed++) {
      const history = randomHistory(seed, 3 + (seed % 7), 0.15, 0.3);
      const verdict = bruteForce(history);
      if (isLinearizable(history) !== verdict) expect.fail(`seed ${seed} should be ${verdict}`);
      if (verdict) accepted++;
    }
    expect(accepted).toBeGreaterThan(2500);
    expect(accepted).toBeLessThan(7500);
  });

  it('judges a history of 1,000 calls with one consumer', () => {
    const history = randomHistory(1, 1000, 0, 0).map((call, index) =>
      call.kind === 'dequeue' ? dequeue(call.value, 2 * index, 2 * index) : call,
    );
    expect(isLinearizable(history)).toBe(true);
    expect(
      isLinearizable([...history, enqueue('a', 3000, 3001), dequeue(undefined, 3002, 3003)]),
    ).toBe(false);
  });
});
