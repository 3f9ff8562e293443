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

  Sink: {
    state: (notes) => ({ notes }),
    on: {
      put(item) {
        note(this.state.notes, item);
      },
    },
  },
});
