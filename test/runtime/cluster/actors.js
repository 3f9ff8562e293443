import { existsSync, writeFileSync } from 'node:fs';
import { defineActor } from 'postlane';

/** Set by process.js. */
const here = () => process.env.NODE_NAME;

const log = {
  module: import.meta.url,
  state: (key) => ({ key, items: [] }),
  readOnly: ['read', 'where'],
  on: {
    add(item) {
      return this.state.items.push(item);
    },
    read() {
      return this.state;
    },
    where: here,
    /** Never ends on the node that is named, so what comes after it stays in the mailbox. */
    async stallOn(node) {
      if (here() === node) await new Promise(() => {});
    },
    pass({ to, items }) {
      for (const item of items) to.tell('add', item);
    },
    /** Passes an item on at the first tick that is not on the node named. */
    watchFor(request) {
      this.every(50, 'tick', request);
    },
    tick({ node, to }) {
      if (here() === node) return;
      this.cancel('tick');
      to.tell('add', 'tick');
    },
    /** Blocks the thread of the node that is named, from when it makes `file` until that is gone. */
    block({ file, node }) {
      if (here() === node) writeFileSync(file, '');
      const word = new Int32Array(new SharedArrayBuffer(4));
      while (here() === node && existsSync(file)) Atomics.wait(word, 0, 0, 10);
      return this.state.items.push(`blocked on ${here()}`);
    },
    /** Fails unless the log holds something. */
    addSecond(item) {
      if (this.state.items.length === 0) throw new RangeError('too early');
      this.state.items.push(item);
    },
    fail() {
      throw new RangeError('as asked');
    },
    /** Tells the refs among its items. */
    announce(item) {
      for (const each of this.state.items) each.tell?.('add', item);
    },
  },
};

export const Log = defineActor({ ...log, name: 'Log' });
export const WorkerLog = defineActor({ ...log, name: 'WorkerLog', place: 'worker' });

export const Account = defineActor({
  name: 'Account',
  module: import.meta.url,
  state: () => ({ balance: 1000, paid: [], received: [] }),
  readOnly: ['read'],
  on: {
    transfer({ to, amount, id }) {
      this.state.balance -= amount;
      this.state.paid.push(id);
      to.tell('deposit', { amount, id });
      return id;
    },
    deposit({ amount, id }) {
      this.state.balance += amount;
      this.state.received.push(id);
    },
    read() {
      return this.state;
    },
  },
});

/** An ordinary actor, for calling entities from a worker. */
export const Caller = defineActor({
  name: 'Caller',
  module: import.meta.url,
  state: (heir) => ({ heir }),
  stopped() {
    this.state.heir?.tell('add', 'farewell');
  },
  on: {
    add({ to, item }) {
      return to.ask('add', item);
    },
  },
});

export const Watcher = defineActor({
  name: 'Watcher',
  state: () => [],
  terminated({ reason }) {
    this.state.push(reason);
  },
  on: {
    watch(ref) {
      this.watch(ref);
    },
    unwatch(ref) {
      this.unwatch(ref);
    },
    read() {
      return [...this.state];
    },
  },
});

export const actors = [Log, WorkerLog, Account];
