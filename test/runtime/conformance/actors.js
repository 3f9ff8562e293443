import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep, setImmediate as yieldToLoop } from 'node:timers/promises';
import { defineActor } from 'postlane';
import { note } from './notes.js';

/** An application's store of the request being served. */
export const request = new AsyncLocalStorage();

class Response {
  status = 418;
  retry = () => {};
}

async function noteOutcome(notes, label, work) {
  // Long enough for the other party's turn to begin.
  await sleep(200);
  const { code, message } = (await work().catch((error) => error)) ?? {};
  note(notes, { label, code, message });
}

const specs = {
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

  Thrower: {
    on: {
      jam() {
        throw new RangeError('jammed');
      },
      never() {
        return new Promise(() => {});
      },
      async passOn(ref) {
        await ref.ask('jam');
      },
      wrap() {
        const inner = Object.assign(new TypeError('inner', { cause: new Response() }), {
          response: new Response(),
        });
        inner.itself = inner;
        throw new AggregateError([inner, 7], 'outer', { cause: inner });
      },
      die() {
        return new Promise(() =>
          setImmediate(() => {
            throw new Error('uncaught');
          }),
        );
      },
    },
  },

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

  /** Notes how its calls end. It makes them after an `await`, where nothing says whose they are. */
  Sender: {
    state: (notes) => ({ notes }),
    on: {
      flood({ to, label }) {
        return noteOutcome(this.state.notes, label, async () => {
          for (let n = 0; n < 100; n++) await to.send('nothing');
        });
      },
      askWithoutLimit({ to, label }) {
        return noteOutcome(this.state.notes, label, () =>
          to.ask('nothing', undefined, { timeoutMs: Infinity }),
        );
      },
      hang: () => new Promise(() => {}),
      nothing() {},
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
};

/** By kind, for each value of `place`: a node puts an actor where its definition says. */
export const definitions = Object.fromEntries(
  Object.entries(specs).map(([kind, spec]) => {
    const define = (place) =>
      defineActor({ ...spec, name: `${kind}-${place}`, module: import.meta.url, place });
    return [kind, { here: define('here'), worker: define('worker') }];
  }),
);

// Where a worker looks for them.
export default Object.values(definitions).flatMap(Object.values);
