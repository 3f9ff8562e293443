import { strictEqual } from 'node:assert';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { createSystem } from '../harness/postlane.js';
import { memoryInUse, message } from '../harness/timing.js';
import { Adder } from '../sides/actors.js';
import { erlangSide } from '../sides/erlang.js';

/** The memory that each of `size` actors adds, with its state and its ref. Each must then answer. */
async function bytesEach(size, spawn, echo) {
  const actors = new Array(size).fill(undefined);
  await nextTurn();
  const before = memoryInUse();
  for (let i = 0; i < size; i++) actors[i] = await spawn();
  await nextTurn();
  const value = (memoryInUse() - before) / size;
  for (const actor of actors) strictEqual(await echo(actor, message(2)), 1);
  return { value };
}

export default {
  title: 'memory per idle actor',
  order: 80,
  unit: 'B',
  size: 30_000,
  targets: [{ reach: 450, aim: 250 }, { peer: 'nact' }, { peer: 'xstate' }, { peer: 'Erlang' }],
  sides: {
    postlane: async ({ size }) => ({
      async run() {
        const system = await createSystem();
        const echo = (adder, sent) => adder.ask('echo', sent);
        return bytesEach(size, () => system.spawn(Adder), echo).finally(() => system.shutdown());
      },
    }),

    async nact({ size }) {
      const { dispatch, query, spawn, start, stop } = (await import('nact')).default;
      const behave = (state, { sender, amount }) => {
        dispatch(sender, amount);
        return state;
      };
      const echo = (adder, sent) => query(adder, (sender) => ({ ...sent, sender }), 10_000);
      let spawned = 0;
      return {
        run() {
          const system = start();
          // The names that nact makes up can collide.
          const spawnOne = () =>
            spawn(system, behave, `a${spawned++}`, { initialState: { total: 0 } });
          return bytesEach(size, spawnOne, echo).finally(() => stop(system));
        },
      };
    },

    async xstate({ size }) {
      const { createActor, fromTransition } = await import('xstate');
      const logic = fromTransition(
        ({ total }, { amount }) => ({ total: total + amount }),
        () => ({ total: 0 }),
      );
      const echo = (adder, sent) => {
        adder.send(sent);
        return adder.getSnapshot().context.total;
      };
      return { run: () => bytesEach(size, () => createActor(logic).start(), echo) };
    },

    Erlang: ({ size }) =>
      erlangSide({ name: 'idle', size, expected: size, toValue: (bytes) => bytes / size }),
  },
};
