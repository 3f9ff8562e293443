import { setTimeout as sleep } from 'node:timers/promises';
import { threadId } from 'node:worker_threads';
import { defineActor, recoverable } from 'postlane';

const module = import.meta.url;

const account = {
  module,
  state: (key) => ({ key, balance: 0, seen: [] }),
  readOnly: ['read', 'thread', 'row', 'rows', 'cheat'],
  on: {
    deposit(amount) {
      this.state.balance += amount;
      return this.state.balance;
    },
    note(value) {
      this.state.seen.push(value);
    },
    read() {
      return this.state;
    },
    thread: () => threadId,
    cheat() {
      this.state.balance++;
    },
    async relay({ to, name, payload, fails, id }) {
      this.state.balance--;
      await sleep(0);
      await to.send(name, payload, id && { id });
      if (fails) throw new RangeError('changed my mind');
    },
    burst({ to, count }) {
      for (let i = 0; i < count; i++) to.tell('note', i);
    },
    async flood({ to, count }) {
      for (let i = 0; i < count; i++) await to.send('note', i);
    },
    call({ to, name, payload, tellsFirst }) {
      if (tellsFirst) to.tell(name, payload);
      return to.ask(name, payload);
    },
    callSelf() {
      return this.self.ask('read');
    },
    later({ to, payload }) {
      setTimeout(() => to.tell('note', payload));
      throw new Error('after the timeout was set');
    },
    noteAll() {
      for (const ref of this.state.seen) ref.tell('note', this.state.key);
    },
    spoil(to) {
      this.state.balance = 1e9;
      this.table.set('spoiled', true).delete('kept');
      this.after(0, 'note', 'spoiled');
      to?.tell('note', 'spoiled');
      throw Object.assign(new RangeError('spoiled'), { detail: 7 });
    },
    unstorable() {
      this.state.balance = () => {};
    },
    needsFunds() {
      if (this.state.balance === 0) throw new Error('no funds');
      this.state.seen.push(this.messageId);
    },
    put(entries) {
      for (const [key, value] of entries) this.table.set(key, value);
    },
    remove(key) {
      return this.table.delete(key);
    },
    append({ key, item }) {
      this.table.get(key).push(item);
    },
    appendToAll(item) {
      for (const list of this.table.values()) list.push(item);
    },
    row(key) {
      return this.table.get(key);
    },
    rows() {
      return new Map(this.table);
    },
    use({ method, args = [] }) {
      return this[method](...args);
    },
    async replaceQueuedTimer() {
      this.after(0, 'note', 'cancelled', { key: 'timer' });
      this.self.tell('cancelAfterPause');
    },
    async cancelAfterPause() {
      await sleep(20);
      this.cancel('timer');
    },
    /** Main thread only: waits until the test opens the gate of that name. */
    async block(name) {
      await globalThis.gates.get(name);
    },
    async slow(ms) {
      await sleep(ms);
    },
    exit: () => process.exit(1),
  },
};

export const Account = defineActor({ ...account, name: 'Account' });
export const WorkerAccount = defineActor({ ...account, name: 'WorkerAccount', place: 'worker' });

/** Not recoverable. */
export const Plain = defineActor({
  name: 'Plain',
  module,
  state: () => [],
  on: {
    note(value) {
      this.state.push(value);
    },
    read() {
      return [...this.state];
    },
    async call({ to, name, payload, options }) {
      await sleep(0);
      return to.ask(name, payload, options);
    },
    async noteLater({ to, payload }) {
      await sleep(0);
      to.tell('note', payload);
    },
    async flood({ to, count }) {
      for (let i = 0; i < count; i++) await to.send('note', i);
    },
    watch(ref) {
      this.watch(ref);
    },
    unwatch(ref) {
      this.unwatch(ref);
    },
    adopt() {
      return this.spawn(WorkerAccount, { name: 'child', args: 'born', mailbox: recoverable() });
    },
    exit: () => process.exit(1),
  },
  terminated({ reason }) {
    this.state.push(reason);
  },
});
