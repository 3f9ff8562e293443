// What the four workloads from the Savina suite (Imam and Sarkar, 2014) have in common.
import { createSystem } from '../harness/postlane.js';
import { rate } from '../harness/timing.js';
import { erlangSide } from './erlang.js';

/** A seeded generator that Erlang's side repeats, so that all sides send the same messages. */
export const nextRandom = (seed) => (seed * 48_271) % 0x7fffffff;

/**
 * The row of a workload that runs on one thread, in operations a second. As in Savina, a run
 * includes spawning its actors. It also includes stopping them.
 *
 * `postlane` and `nact` each make one run, and call `finish` with its answer.
 */
export function savina({ erlang, operations = (size) => size, answer, postlane, nact, ...row }) {
  const runOf = (size, work) => {
    const expected = answer(size);
    return () => rate(operations(size), work, expected);
  };
  const answerOf = (begin) =>
    new Promise((finish, fail) => Promise.resolve(begin(finish)).catch(fail));
  const sides = {
    postlane: async ({ size }) => ({
      run: runOf(size, async () => {
        const system = await createSystem();
        return answerOf((finish) => postlane(system, size, finish)).finally(() =>
          system.shutdown(),
        );
      }),
    }),

    async nact({ size }) {
      const library = (await import('nact')).default;
      const work = () => {
        const system = library.start();
        const running = answerOf((finish) => nact(library, system, size, finish));
        return running.finally(() => library.stop(system));
      };
      return { run: runOf(size, work) };
    },

    Erlang: ({ size }) =>
      erlangSide({
        name: erlang,
        size,
        expected: answer(size),
        toValue: (micros) => (operations(size) / micros) * 1e6,
      }),
  };
  return { ...row, unit: '/s', warmUps: 2, targets: [{ peer: 'nact' }, { peer: 'Erlang' }], sides };
}
