import { setTimeout as sleep } from 'node:timers/promises';
import { trace } from '@opentelemetry/api';
import { defineActor } from 'postlane';

const activeSpan = () => trace.getActiveSpan()?.spanContext();

export const Subject = defineActor({
  name: 'Subject',
  module: import.meta.url,
  state: () => ({ count: 0, isOpen: false }),
  supervise: { onError: (error) => (error.message.startsWith('restart') ? 'restart' : 'resume') },
  readOnly: ['count'],
  on: {
    add() {
      return ++this.state.count;
    },
    count() {
      return this.state.count;
    },
    /** Holds the actor, but not its thread, until someone posts to the channel. */
    async hold(name) {
      const channel = new BroadcastChannel(name);
      const released = new Promise((resolve) => {
        channel.onmessage = resolve;
      });
      channel.postMessage('held');
      await released;
      channel.close();
    },
    block(ms) {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    },
    breed({ count, name, place }) {
      for (let index = 0; index < count; index++) {
        this.spawn(Subject, { name: name && `${name}${index}`, place });
      }
    },
    child({ place, mailbox }) {
      return this.spawn(Subject, { place, mailbox: Object.freeze(mailbox) });
    },
    chain(length) {
      return length === 0 ? 0 : this.defer(this.spawn(Subject).ask('chain', length - 1));
    },
    fail(message) {
      throw new RangeError(message);
    },
    tracestate: () => activeSpan()?.traceState?.serialize(),
    traceId: () => activeSpan()?.traceId,
    async relay([next, ...rest]) {
      await sleep(1);
      return next === undefined ? activeSpan()?.traceId : next.ask('relay', rest);
    },
    pass(next) {
      next.tell('add');
    },
    own() {
      return trace.getTracer('shop', '1.2').startActiveSpan('price', async (span) => {
        await sleep(1);
        span.setAttribute('items', [1, 2]).setAttribute('bad', sleep).addEvent('priced', { n: 3 });
        trace.getTracer('shop').startSpan('tax').end();
        span.end();
      });
    },
    later() {
      return this.defer(sleep(2).then(() => Promise.reject(new TypeError('too late'))));
    },
    whenOpen() {
      return this.state.isOpen ? activeSpan()?.traceId : this.stash();
    },
    open() {
      this.state.isOpen = true;
      this.unstash();
    },
  },
});
