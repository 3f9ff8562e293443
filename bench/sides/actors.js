import { createSystem, defineActor } from '../harness/postlane.js';

export const Adder = defineActor({
  name: 'Adder',
  module: import.meta.url,
  state: () => ({ total: 0 }),
  on: {
    add(message) {
      this.state.total += message.amount;
    },
    echo(message) {
      return message.amount;
    },
    take() {
      const { total } = this.state;
      this.state.total = 0;
      return total;
    },
  },
});

/** A side that calls `run` with one Adder, spawned with `options` in a default system. */
export async function adderSide(options, run) {
  const system = await createSystem();
  const adder = await system.spawn(Adder, options);
  return { run: () => run(adder), close: () => system.shutdown() };
}
