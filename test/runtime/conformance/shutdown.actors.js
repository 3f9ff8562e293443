import { defineKinds } from './kinds.js';
import { note } from './notes.js';

export default defineKinds(import.meta.url, {
  /** Gathers items, and passes them on only when it stops. */
  Batcher: {
    state: (next) => ({ next, items: [] }),
    stopped() {
      for (const item of this.state.items.splice(0)) this.state.next.tell('put', item);
    },
    on: {
      put(item) {
        this.state.items.push(item);
      },
    },
  },

  Stuck: {
    state: (notes) => ({ notes }),
    on: {
      hang() {
        note(this.state.notes, 'stuck');
        return new Promise(() => {});
      },
      spin() {
        note(this.state.notes, 'stuck');
        for (;;);
      },
      putAside() {
        return this.stash();
      },
      put(item) {
        note(this.state.notes, item);
      },
      /** Leaves the sends unawaited, so that all of them wait for room. */
      flood({ to, items }) {
        for (const item of items) to.send('put', item).catch(() => {});
      },
      ping() {},
    },
  },

  /** Throws in its `stopped` hook, after it has caused many dead letters. */
  Grumbler: {
    stopped() {
      for (let line = 0; line < 300; line++) this.self.tell('grumble', 'x'.repeat(1000));
      throw new Error('last words');
    },
    on: { grumble() {} },
  },

  Sink: {
    state: (notes) => ({ notes }),
    on: {
      put(item) {
        note(this.state.notes, item);
      },
    },
  },
});
