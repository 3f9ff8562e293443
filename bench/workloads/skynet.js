import { createSystem, defineActor } from '../harness/postlane.js';
import { timed } from '../harness/timing.js';
import { erlangSide } from '../sides/erlang.js';

const sumBelow = (leaves) => (leaves * (leaves - 1)) / 2;

/** Spawns ten children, and so on down to the leaves. Each tells its parent a sum, and stops. */
const Skynet = defineActor({
  name: 'Skynet',
  module: import.meta.url,
  state: ({ parent, first, leaves }) => ({ parent, first, leaves, waiting: 0, sum: 0 }),
  started() {
    const { state } = this;
    if (state.leaves === 1) {
      state.parent.tell('sum', state.first);
      this.stop();
      return;
    }
    const share = Math.ceil(state.leaves / 10);
    for (let at = 0; at < state.leaves; at += share) {
      const leaves = Math.min(share, state.leaves - at);
      this.spawn(Skynet, { args: { parent: this.self, first: state.first + at, leaves } });
      state.waiting++;
    }
  },
  on: {
    sum(part) {
      const { state } = this;
      state.sum += part;
      if (--state.waiting > 0) return;
      state.parent.tell('sum', state.sum);
      this.stop();
    },
  },
});

export default {
  title: 'Skynet, a tree of actors with ten children each; the size is its leaves',
  order: 70,
  unit: 's',
  size: 1_000_000,
  targets: [{ peer: 'Erlang', reach: 1, aim: 3 }],
  sides: {
    async postlane({ size }) {
      let finish;
      const on = { sum: (sum) => finish(sum) };
      const system = await createSystem();
      const parent = await system.spawn(defineActor({ name: 'Root', module: import.meta.url, on }));
      const work = () =>
        new Promise((resolve, reject) => {
          finish = resolve;
          system.spawn(Skynet, { args: { parent, first: 0, leaves: size } }).catch(reject);
        });
      return {
        async run() {
          const { seconds, cpu } = await timed(work, sumBelow(size));
          return { value: seconds, cpu };
        },
        close: () => system.shutdown(),
      };
    },

    Erlang: ({ size }) =>
      erlangSide({
        name: 'skynet',
        size,
        expected: sumBelow(size),
        toValue: (micros) => micros / 1e6,
      }),
  },
};
