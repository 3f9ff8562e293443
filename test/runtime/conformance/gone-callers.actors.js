import { BroadcastChannel } from 'node:worker_threads';
import { defineKinds } from './kinds.js';
import { note } from './notes.js';

export default defineKinds(import.meta.url, {
  Late: {
    on: {
      /** Notes that it has begun, and throws when the test posts to the channel `${id}-go`. */
      async work(id) {
        const channel = new BroadcastChannel(`${id}-go`);
        const go = new Promise((resolve) => channel.addEventListener('message', resolve));
        note(id, 'began');
        await go;
        channel.close();
        throw new Error('late');
      },
      fail() {
        throw new Error('prompt');
      },
    },
  },
  Asker: {
    on: {
      ask({ ref, id }) {
        this.state.stop = new AbortController();
        ref.ask('work', id, { signal: this.state.stop.signal }).catch(() => {});
      },
      askToFail(ref) {
        return ref.ask('fail').catch((error) => error.message);
      },
      watch(refs) {
        for (const ref of refs) this.watch(ref);
      },
      abort() {
        this.state.stop.abort();
      },
      die() {
        process.exit(1);
      },
    },
    state: () => ({}),
    terminated() {},
  },
});
