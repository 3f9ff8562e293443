import { defineActor } from 'postlane';

const spec = {
  module: import.meta.url,
  state: () => ({ count: 0 }),
  started: () => () => {},
  on: {
    add() {
      this.state.count++;
      return () => {};
    },
    five: () => 5,
    get() {
      return this.state.count;
    },
    addSoon() {
      return this.after(0, 'add');
    },
    async pass(to) {
      to.tell('add');
      await to.send('add', undefined, { id: 'passed' });
    },
  },
};

/** What `add` returns cannot be encoded. */
export const Counter = defineActor({ name: 'Counter', ...spec });
export const WorkerCounter = defineActor({ name: 'WorkerCounter', place: 'worker', ...spec });
