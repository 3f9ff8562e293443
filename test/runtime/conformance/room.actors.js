import { defineKinds } from './kinds.js';
import { hold, waitAtLatch } from './latch.js';

const upTo = (count) => Array.from({ length: count }, (_, n) => n);

/** What a caller can tell from a call's failure. */
const failureOf = (call) =>
  call.then(
    () => 'succeeded',
    ({ code, delivery, cause, message }) => ({ code, delivery, cause, message }),
  );

function refusalOf(work) {
  try {
    work();
  } catch ({ name, code, message }) {
    return { name, code, message };
  }
}

export default defineKinds(import.meta.url, {
  Target: {
    state: () => [],
    on: {
      hold: waitAtLatch,
      put(item) {
        this.state.push(item);
      },
      take() {
        return this.state.splice(0);
      },
      echo: (value) => value,
      async floodSelf() {
        for (let n = 0; n < 100; n++) await this.self.send('echo');
      },
    },
  },

  /** Makes calls from wherever it is placed, and reports how they fared. */
  Sender: {
    on: {
      async overfill({ target, neighbour }) {
        const open = await hold(target);
        let told = 0;
        let refusal;
        while (told < 1000 && !refusal) {
          refusal = refusalOf(() => target.tell('put', told));
          if (!refusal) told++;
        }
        const waiting = upTo(20).map((n) => target[n % 2 ? 'send' : 'ask']('put', told + n));
        const overtaker = refusalOf(() => target.tell('put', 'overtaker'));
        const passed = await neighbour.ask('echo', 'past the full one');
        await Promise.all([open(), ...waiting]);
        return { told, refusal, overtaker, passed, taken: await target.ask('take') };
      },

      /** `pacer` is placed as `target` is, so its sends take as long as those to `target` could. */
      async sendToHeld({ target, pacer, count }) {
        const open = await hold(target);
        let sent = 0;
        const sending = (async () => {
          for (; sent < count; sent++) await target.send('put', sent);
        })();
        for (const n of upTo(count)) await pacer.ask('echo', n);
        const sentWhileHeld = sent;
        await Promise.all([open(), sending]);
        return { sentWhileHeld, taken: await target.ask('take') };
      },

      async giveUp(target) {
        const open = await hold(target);
        const controller = new AbortController();
        const { signal } = controller;
        const enqueued = [
          failureOf(target.ask('put', 'timed out', { timeoutMs: 5 })),
          failureOf(target.ask('put', 'aborted', { signal })),
        ];
        const fillers = upTo(20).map((n) => target.ask('put', n));
        const waiting = [
          failureOf(target.send('put', 'withdrawn', { timeoutMs: 5 })),
          failureOf(target.ask('put', 'withdrawn', { timeoutMs: 5 })),
          failureOf(target.send('put', 'withdrawn', { signal })),
          failureOf(target.ask('put', 'withdrawn', { signal })),
        ];
        const patient = target.send('put', 'patient');
        await Promise.all([enqueued[0], waiting[0], waiting[1]]);
        controller.abort('why');
        waiting.push(failureOf(target.send('put', 'withdrawn', { signal })));
        const failures = {
          enqueued: await Promise.all(enqueued),
          waiting: await Promise.all(waiting),
        };
        await Promise.all([open(), patient, ...fillers]);
        return { ...failures, taken: await target.ask('take') };
      },

      async tellAfterEachReply({ target, count }) {
        for (const n of upTo(count)) {
          await target.ask('echo', n);
          target.tell('put', n);
        }
        return target.ask('take');
      },

      async reusePayload(target) {
        const payload = { n: 0 };
        await Promise.all(upTo(10).map((n) => target.send('put', Object.assign(payload, { n }))));
        return target.ask('take');
      },
    },
  },
});
