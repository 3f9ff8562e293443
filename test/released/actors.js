// Both versions run these, so they may use only what was released.
import { defineActor } from 'postlane';

/** On a faulty node `stall` never ends and `addUnlessFaulty` throws, which leaves work in its store. */
const { name: nodeName, isFaulty } = JSON.parse(process.env.SETUP);

const log = {
  module: import.meta.url,
  version: 3,
  state: (start) => ({ start, items: [] }),
  readOnly: ['read', 'rows', 'node'],
  terminated({ ref, reason }) {
    this.state.items.push([ref.address, reason]);
  },
  on: {
    add(item) {
      return this.state.items.push(item);
    },
    addUnlessFaulty(item) {
      if (isFaulty) throw Object.assign(new RangeError(`refused ${item}`), { code: 'FAULTY' });
      return this.state.items.push(item);
    },
    read() {
      return this.state;
    },
    put(rows) {
      for (const [key, value] of rows) this.table.set(key, value);
    },
    erase(key) {
      this.table.delete(key);
    },
    rows() {
      return new Map(this.table);
    },
    node: () => nodeName,
    echo: (value) => value,
    fail(message) {
      throw Object.assign(new TypeError(message), { code: 'ASKED_FOR' });
    },
    stall: () => isFaulty && new Promise(() => {}),
    pass({ to, items }) {
      for (const item of items) to.tell('add', item);
    },
    relay: ({ to, name, payload }) => to.ask(name, payload),
    schedule({ method, ms, key, to }) {
      this[method](ms, 'pass', { to, items: [key] }, { key });
    },
    cancel(key) {
      this.cancel(key);
    },
    watch(ref) {
      this.watch(ref);
    },
    spawnChild(node) {
      return this.spawn(Log, { args: 'child', place: { node } });
    },
  },
};

export const Log = defineActor({ ...log, name: 'Log' });
export const WorkerLog = defineActor({ ...log, name: 'WorkerLog', place: 'worker' });
