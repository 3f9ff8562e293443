import { AsyncResource } from 'node:async_hooks';

const TYPE = 'postlane';
/** Where a resource keeps the stores that it inherited: before Node 24, and since. */
const STORE_KEYS = ['kResourceStore', 'context_frame'];

// Node has no way to ask for an empty context, and this module may be imported within a request.
const root = new AsyncResource(TYPE);
for (const key of Object.getOwnPropertySymbols(root)) {
  if (STORE_KEYS.includes(key.description ?? '')) Reflect.set(root, key, undefined);
}

/** A resource of its own, so that an `enterWith` in `work` cannot change the root. */
const inChildOfRoot = <T>(work: () => T): T => new AsyncResource(TYPE).runInAsyncScope(work);

/** Runs `work` where no `AsyncLocalStorage` has a store. */
export function inEmptyContext<T>(work: () => T): T {
  return root.runInAsyncScope(inChildOfRoot<T>, undefined, work);
}
