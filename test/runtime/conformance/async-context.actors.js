import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { defineKinds } from './kinds.js';
import { note } from './notes.js';

/** An application's store of the request being served. */
export const request = new AsyncLocalStorage();

export default defineKinds(import.meta.url, {
  /** Notes whose request each piece of its code sees. */
  Witness: {
    state: (notes) => ({ notes }),
    supervise: { onError: (error) => error.message, backoff: { minMs: 1, maxMs: 1 } },
    started() {
      note(this.state.notes, ['started', request.getStore()]);
      const { notes } = this.state;
      this.signal.onabort = () => note(notes, ['abort', request.getStore()]);
    },
    stopped() {
      note(this.state.notes, ['stopped', request.getStore()]);
    },
    on: {
      whose: () => request.getStore(),
      async whoseLater() {
        await yieldToLoop();
        return request.getStore();
      },
      async enter(id) {
        const found = request.getStore();
        request.enterWith(id);
        await yieldToLoop();
        return { found, kept: request.getStore() };
      },
      askAsEach: ({ ref, name, count }) =>
        Promise.all(Array.from({ length: count }, (_, id) => request.run(id, () => ref.ask(name)))),
      setTimer() {
        this.after(1, 'ring');
      },
      ring() {
        note(this.state.notes, ['timer', request.getStore()]);
      },
      fail(directive) {
        throw new Error(directive);
      },
    },
  },
});
