import { defineActor } from 'postlane';

const query = new URL(import.meta.url).searchParams;

const spec = {
  state: () => ({ count: 0 }),
  version: Number(query.get('version') ?? 1),
  readOnly: query.getAll('readOnly'),
  on: {
    add() {
      return ++this.state.count;
    },
    copy: () => query.get('copy'),
  },
};

export const Counter = defineActor({ name: 'Counter', module: import.meta.url, ...spec });
export const Homebound = defineActor({ name: 'Homebound', ...spec });
export const OnWorker = defineActor({
  name: 'OnWorker',
  module: import.meta.url,
  place: 'worker',
  ...spec,
});
