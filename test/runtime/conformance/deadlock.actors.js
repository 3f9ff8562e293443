import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { defineKinds } from './kinds.js';
import { note } from './notes.js';

async function noteOutcome(notes, label, work) {
  // Long enough for the other party's turn to begin.
  await sleep(200);
  const { code, message } = (await work().catch((error) => error)) ?? {};
  note(notes, { label, code, message });
}

export default defineKinds(import.meta.url, {
  /** Notes how its calls end. It makes them after an `await`, where nothing says whose they are. */
  Sender: {
    state: (notes) => ({ notes }),
    on: {
      flood({ to, label }) {
        return noteOutcome(this.state.notes, label, async () => {
          for (let n = 0; n < 100; n++) await to.send('nothing');
        });
      },
      askWithoutLimit({ to, label, withSignal }) {
        return noteOutcome(this.state.notes, label, () =>
          to.ask('nothing', undefined, {
            timeoutMs: Infinity,
            signal: withSignal ? this.signal : undefined,
          }),
        );
      },
      /** Waits with no timeout, until `name` is posted to on a broadcast channel. */
      askUntil({ to, label, name }) {
        return noteOutcome(this.state.notes, label, () => {
          const channel = new BroadcastChannel(name);
          const posted = once(channel, 'message').then(() => channel.close());
          const ask = (signal) => to.ask('nothing', undefined, { timeoutMs: Infinity, signal });
          if (label === 'any') return Promise.any([ask(), posted]);
          const abort = new AbortController();
          posted.then(() => abort.abort());
          return ask(abort.signal);
        });
      },
      hang: () => new Promise(() => {}),
      nothing() {},
    },
  },
});
