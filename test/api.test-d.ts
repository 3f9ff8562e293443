import { createSystem, defineActor, fileStore } from 'postlane';

// @ts-expect-error: a directory is not a store
createSystem({ store: './data' });
createSystem({ store: fileStore('./data') });
// @ts-expect-error: a store is opaque
fileStore('./data').open;

// Under exactOptionalPropertyTypes, as all type tests are.
createSystem({ workers: undefined, store: fileStore('./data', { durability: undefined }) });
defineActor({
  name: 'Narrow',
  state: () => ({ cents: 0 }),
  started: undefined,
  migrate: (old: { euros: number }) => ({ cents: old.euros * 100 }),
  on: {},
});
