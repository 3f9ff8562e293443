import { threadId } from 'node:worker_threads';
import { defineActor, distributed, inMemory, waitFree } from 'postlane';

const module = import.meta.url;
const mailboxes = { inMemory, waitFree, distributed };

/** Keeps what it is told, and counts the numbers that did not come in order. */
const log = {
  module,
  state: (start) => {
    if (start === 'refuse') throw new RangeError('no start');
    return { items: [], next: 0, faults: 0 };
  },
  supervise: { onError: (error) => error.directive ?? 'resume' },
  on: {
    add(item) {
      this.state.items.push(item);
    },
    items() {
      return this.state.items;
    },
    count(n) {
      if (n !== this.state.next) this.state.faults++;
      this.state.next = n + 1;
    },
    counted() {
      return { next: this.state.next, faults: this.state.faults };
    },
    echo: (value) => value,
    where: () => ({ pid: process.pid, threadId }),
    self() {
      return this.self;
    },
    fail(directive) {
      throw Object.assign(new TypeError('as asked'), { directive });
    },
    uncopyable: () => ({ save() {} }),
    /** Holds the actor until `gate` answers. */
    async block(gate) {
      await gate.ask('wait');
    },
    never() {
      return this.defer(new Promise(() => {}));
    },
    aside() {
      return this.stash();
    },
    async slow({ n, ms }) {
      await new Promise((resolve) => setTimeout(resolve, ms));
      return { n, pid: process.pid };
    },
    later(item) {
      this.after(1, 'add', item);
    },
    die: () => process.exit(1),
  },
};

export const Log = defineActor({ ...log, name: 'Log' });
export const WorkerLog = defineActor({ ...log, name: 'WorkerLog', place: 'worker' });

export const Gate = defineActor({
  name: 'Gate',
  state: () => ({ isOpen: false }),
  on: {
    wait() {
      if (!this.state.isOpen) return this.stash();
    },
    open() {
      this.state.isOpen = true;
      this.unstash();
    },
  },
});

export const Unlisted = defineActor({ name: 'Unlisted', on: {} });

/** Does with refs what a test tells it to, from wherever it runs. */
export const Agent = defineActor({
  name: 'Agent',
  module,
  state: () => ({ ended: [], kept: undefined }),
  supervise: { children: 'one-for-all', onError: (error) => (error.directive ? 'stop' : 'resume') },
  stopped() {
    for (let n = 0; this.state.heir && n < 100; n++)
      this.state.heir.send('count', n).catch(() => {});
  },
  terminated({ ref, reason }) {
    this.state.ended.push([ref.address, reason]);
  },
  on: {
    relay: ({ ref, name, payload }) => ref.ask(name, payload),
    bequeath(ref) {
      this.state.heir = ref;
    },
    async addAfter({ gate, ref, item }) {
      await gate.ask('wait');
      await ref.send('add', item);
    },
    /** Mixes tell, send and ask, and awaits none of them until all are made. */
    async mix({ ref, count, thenStop }) {
      const calls = [];
      for (let n = 0; n < count; n++) {
        if (n === 0) ref.tell('count', n);
        else calls.push(n % 3 ? ref.send('count', n) : ref.ask('count', n));
      }
      const counted = ref.ask('counted');
      if (thenStop) calls.push(ref.stop());
      await Promise.all(calls);
      return counted;
    },
    async pour({ ref, count, name = 'count' }) {
      for (let n = 0; n < count; n++) await ref.send(name, n);
    },
    /** Tells until there is no room, giving the link its chance, and says how many went. */
    async flood({ ref, bytes }) {
      const payload = new Uint8Array(bytes);
      for (let told = 0, refusals = 0; ; ) {
        try {
          ref.tell('echo', payload);
          told++;
          refusals = 0;
        } catch (error) {
          if (++refusals > 20) return { told, code: error.code };
          await new Promise((resolve) => setTimeout(resolve, 5));
        }
      }
    },
    spawn({ place, mailbox, options, name, unlisted, onWorker, early }) {
      const child = this.spawn(unlisted ? Unlisted : onWorker ? WorkerLog : Log, {
        name,
        place,
        mailbox: mailbox && mailboxes[mailbox](options),
      });
      this.watch(child);
      if (early) child.tell('add', early);
      this.state.kept = child;
      return child;
    },
    async childKnowsItself() {
      return (await this.state.kept.ask('self')) === this.state.kept;
    },
    watch(ref) {
      this.watch(ref);
    },
    ended() {
      return this.state.ended;
    },
    die: () => process.exit(1),
  },
});

/** A recoverable account, whose transfers go through its outbox. */
export const Account = defineActor({
  name: 'Account',
  module,
  state: () => ({ balance: 1000, sent: 0, received: 0, faults: 0, kept: undefined }),
  on: {
    transfer({ to, amount }) {
      this.state.balance -= amount;
      to.tell('deposit', { amount, number: this.state.sent++ });
    },
    deposit({ amount, number = this.state.received }) {
      if (number !== this.state.received++) this.state.faults++;
      this.state.balance += amount;
      return this.state.balance;
    },
    books() {
      return this.state;
    },
    keep(ref) {
      this.state.kept = ref;
    },
    pass({ to, ref }) {
      to.tell('keep', ref);
    },
    fail() {
      throw new RangeError('as asked');
    },
  },
});

export const actors = [Log, WorkerLog, Gate, Agent, Account];
