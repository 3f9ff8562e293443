import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';

const TYPE = 'postlane';
/** Where a resource keeps the stores that it inherited: before Node 24, and since. */
const STORE_KEYS = ['kResourceStore', 'context_frame'];

// Node has no way to ask for an empty context, and this module may be imported within a request.
let unused = new AsyncResource(TYPE);
for (const key of Object.getOwnPropertySymbols(unused)) {
  if (STORE_KEYS.includes(key.description ?? '')) Reflect.set(unused, key, undefined);
}

const ASYNC_ID = Object.getOwnPropertySymbols(unused).find(
  ({ description }) => description === 'async_id_symbol',
);
// Before Node 24 a store turns async hooks on, and those give every new promise an id.
let storesSeen = ASYNC_ID === undefined || !('kResourceStore' in new AsyncLocalStorage());

/** False only while it is certain that no `AsyncLocalStorage` of this thread has had a store. */
export function mayHaveStores(): boolean {
  storesSeen ||= (ASYNC_ID as symbol) in Promise.resolve();
  return storesSeen;
}

/** Each resource serves once, since an `enterWith` changes it. It hands on its emptiness first. */
function renewAndRun<T>(work: () => T): T {
  unused = new AsyncResource(TYPE);
  return work();
}

/** Runs `work` where no `AsyncLocalStorage` has a store. */
export function inEmptyContext<T>(work: () => T): T {
  return unused.runInAsyncScope(renewAndRun<T>, undefined, work);
}
