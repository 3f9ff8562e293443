import { readdirSync, readFileSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { threadId } from 'node:worker_threads';
import { defineActor, inMemory, waitFree } from '../harness/postlane.js';

const define = (definition) =>
  defineActor({ module: import.meta.url, supervise: { maxRestarts: Infinity }, ...definition });

/** Of varied length, and different for each number, so that no cache can hold them all. */
const textOf = (n) => `${n};`.repeat(n % 9);

const IN_FLIGHT = 250;

/** Sends the numbers from `first` to a Tally, as `sender`. */
export async function feed({ tally, sender, first = 0, count }) {
  for (let n = first; n < first + count; ) {
    const sends = [];
    for (; n < first + count && sends.length < IN_FLIGHT; n++) {
      sends.push(tally.send('add', { sender, n, text: textOf(n) }));
    }
    await Promise.all(sends);
  }
}

/** Counts each sender's numbers, and those among them that were damaged, repeated or late. */
export const Tally = define({
  name: 'Tally',
  state: () => new Map(),
  on: {
    add({ sender, n, text }) {
      if (!this.state.has(sender)) this.state.set(sender, { count: 0, faults: 0, last: -1 });
      const seen = this.state.get(sender);
      if (n <= seen.last || text !== textOf(n)) seen.faults++;
      seen.count++;
      seen.last = n;
    },
    take(sender) {
      const seen = this.state.get(sender);
      this.state.delete(sender);
      return seen;
    },
  },
});

/** Works from wherever it is placed. */
export const Agent = define({
  name: 'Agent',
  on: {
    square: (n) => n * n,
    feed,
    async feedAndTake(order) {
      await feed(order);
      return order.tally.ask('take', order.sender);
    },
    async feedForEver(order) {
      await feed({ ...order, count: 1 });
      feed({ ...order, first: 1, count: Infinity }).catch(() => {});
    },
  },
});

/** A tree with three children a node, over both workers and both of their mailboxes. */
export const Tree = define({
  name: 'Tree',
  state: (depth) => ({ depth, children: [] }),
  started() {
    const { depth, children } = this.state;
    this.after(3_600_000, 'size');
    if (depth === 0) return;
    for (const [place, mailbox] of [
      ['here', inMemory()],
      [{ worker: 0 }, depth > 2 ? waitFree({ laneBytes: 2 ** 16 }) : inMemory()],
      [{ worker: 1 }, inMemory()],
    ]) {
      const child = this.spawn(Tree, { args: depth - 1, place, mailbox });
      this.watch(child);
      children.push(child);
    }
  },
  terminated() {},
  on: {
    async size() {
      const sizes = await Promise.all(this.state.children.map((child) => child.ask('size')));
      return sizes.reduce((sum, size) => sum + size, 1);
    },
  },
});

const account = {
  state: () => ({ balance: 0, memo: '' }),
  readOnly: ['balance'],
  idleMs: 500,
  on: {
    deposit({ amount, memo = '' }) {
      this.state.memo = memo;
      this.state.balance += amount;
      return this.state.balance;
    },
    forward({ to, amount }) {
      to.tell('deposit', { amount });
    },
    balance() {
      return this.state.balance;
    },
  },
};
export const Account = define({ name: 'Account', ...account });
export const WorkerAccount = define({ name: 'WorkerAccount', place: 'worker', ...account });

function linuxUsage() {
  const [, kilobytes] = /VmData:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'));
  return { mapped: kilobytes * 1024, files: readdirSync('/proc/self/fd').length };
}

/** Measures the thread and the process that it is placed on. */
export const Probe = define({
  name: 'Probe',
  on: {
    threadId: () => threadId,
    async thread() {
      // Finalizers run between collections, and can release more.
      globalThis.gc();
      await nextTurn();
      globalThis.gc();
      const { heapUsed, arrayBuffers } = process.memoryUsage();
      const handles = process.getActiveResourcesInfo().length;
      return { heap: heapUsed, buffers: arrayBuffers, handles };
    },
    process: () => ({
      rss: process.memoryUsage.rss(),
      ...(process.platform === 'linux' && linuxUsage()),
    }),
    cpu() {
      const { user, system } = process.cpuUsage();
      return user + system;
    },
  },
});

export const actors = [Tally, Agent, Tree, Account, WorkerAccount, Probe];
