/** What `stash` and `defer` give a handler to return. Not a promise, so `async` leaves it whole. */
export class DeferredResult {
  /** The deferred reply, or `undefined` for a stash. */
  readonly promise: PromiseLike<unknown> | undefined;

  constructor(promise: PromiseLike<unknown> | undefined) {
    this.promise = promise;
  }
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return (
    typeof value === 'object' &&
    value !== null &&
    typeof (value as PromiseLike<unknown>).then === 'function'
  );
}
