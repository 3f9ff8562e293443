import { once } from 'node:events';
import { defineActor } from 'postlane';

export const Till = defineActor({
  name: 'Till',
  module: import.meta.url,
  state: () => ({ kept: [] }),
  on: {
    keep(value) {
      return this.state.kept.push(value);
    },
    kept() {
      return this.state.kept;
    },
    file([key, value]) {
      this.table.set(key, value);
      this.after(3_600_000, 'kept', undefined, { key: 'reminder' });
    },
    fragile(value) {
      if (!process.env.TILL_MENDED) throw new Error(`cannot take ${value}`);
      this.state.kept.push(value);
    },
  },
});

let shop;

export const Clerk = defineActor({
  name: 'Clerk',
  stopped: () => console.log('stopped'),
  on: {
    async work() {
      console.log('working');
      await once(process.stdin, 'data');
      console.log('finished');
    },
    audit: (key) => shop.entity(Till, key).ask('kept'),
  },
});

export async function start(system) {
  shop = system;
  await system.spawn(Clerk, { name: 'front' });
}
