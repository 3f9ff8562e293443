import { setImmediate as yieldToLoop } from 'node:timers/promises';
import { defineKinds } from './kinds.js';
import { waitAtLatch } from './latch.js';

const upTo = (count) => Array.from({ length: count }, (_, n) => n);

/** Describes an error where it is caught, so that the trip to the test cannot change it. */
const describeError = (error) => ({
  isRangeError: error instanceof RangeError,
  code: error.code,
  delivery: error.delivery,
  message: error.message,
  stack: error.stack,
  status: error.status,
});

async function outcomeOf(call) {
  try {
    await call();
    return 'succeeded';
  } catch (error) {
    return describeError(error);
  }
}

/** Settles the deferred replies of `later`, by actor. */
const settlers = new Map();

export default defineKinds(import.meta.url, {
  Target: {
    state(args) {
      if (args === 'refuse') throw new RangeError('refused');
      return { args, items: [], isOpen: false };
    },
    table: () => new Map([['first', 1]]),
    on: {
      hold: waitAtLatch,
      put(item) {
        this.state.items.push(item);
      },
      take() {
        return this.state.items.splice(0);
      },
      args() {
        return this.state.args;
      },
      echo: (value) => value,
      self() {
        return this.self;
      },
      isSelf(ref) {
        return ref === this.self;
      },
      giveFunction: () => ({ run() {} }),
      throw(message) {
        throw Object.assign(new RangeError(message), { status: 418 });
      },
      throwHostile(how) {
        const error = Object.assign(new Error('hostile'), { status: 1 });
        if (how === 'frozen') throw Object.freeze(error);
        if (how === 'method') throw Object.assign(error, { retry() {} });
        throw Object.defineProperty(error, 'field', {
          enumerable: true,
          get() {
            throw new Error('from a getter');
          },
        });
      },

      askSelf() {
        return this.self.ask('put', 'ran');
      },
      async askSelfLater() {
        await yieldToLoop();
        return this.self.ask('put', 'ran');
      },
      async stopSelf() {
        await this.self.stop();
      },
      deferSelf() {
        return this.defer(this.self.ask('echo', 'fine'));
      },
      tellSelf() {
        this.self.tell('put', 'told');
        this.state.items.push('first');
      },

      whenOpen(item) {
        if (!this.state.isOpen) return this.stash();
        this.state.items.push(item);
        return item;
      },
      open() {
        this.state.isOpen = true;
        this.unstash();
      },
      async later() {
        const reply = (resolve, reject) => settlers.set(this.self, { resolve, reject });
        return this.defer(new Promise(reply));
      },
      settle([how, value]) {
        settlers.get(this.self)[how](how === 'reject' ? new Error(value) : value);
        settlers.delete(this.self);
      },

      ids() {
        return [this.messageId, this.messageId, this.attempt];
      },
      table([method, ...args]) {
        this.table[method](...args);
        return [new Map(this.table), this.table.size];
      },
      isAborted() {
        return this.signal.aborted;
      },
    },
  },

  /** Makes calls from wherever it is placed, and reports how they fared. */
  Sender: {
    on: {
      ask: ([target, ...message]) => target.ask(...message),
      attempt: ([target, method, ...message]) => outcomeOf(() => target[method](...message)),
      async mix({ target, count }) {
        await Promise.all(upTo(count).map((n) => target[['tell', 'send', 'ask'][n % 3]]('put', n)));
        return target.ask('take');
      },
      async sendLarge({ target, bytes }) {
        const large = Buffer.alloc(bytes, 'lane');
        const sends = [1, large, 2].map((item) => target.send('put', item));
        const [echo] = await Promise.all([target.ask('echo', large), ...sends]);
        const [one, copy, two] = await target.ask('take');
        return [large.equals(echo), one, large.equals(copy), two];
      },
      async compareRefs([target, again]) {
        const [echo] = await target.ask('echo', new Set([this.self]));
        const own = await target.ask('self');
        return [target === again, own === target, echo === this.self, await own.ask('isSelf', own)];
      },
      sendUncopyable: (target) =>
        Promise.all([
          outcomeOf(() => target.tell('echo', { user: { save() {} } })),
          outcomeOf(() => target.send('echo', Symbol())),
          outcomeOf(() => target.ask('echo', Symbol())),
          outcomeOf(() => target.ask('giveFunction')),
        ]),
      async stashThenOpen(target) {
        const replies = upTo(20).map((n) => target.ask('whenOpen', n));
        await Promise.all([target.send('open'), target.send('put', 'behind')]);
        return [await Promise.all(replies), await target.ask('take')];
      },
      async deferThenSettle([target, ...settlement]) {
        const reply = target.ask('later').catch((error) => `rejected: ${error.message}`);
        await target.ask('settle', settlement);
        return reply;
      },
    },
  },
});
