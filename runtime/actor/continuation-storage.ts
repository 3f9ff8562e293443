import { AsyncResource, createHook, executionAsyncResource } from 'node:async_hooks';

type Resource<T> = Record<symbol, T | undefined>;

/** Single operations of `fs`, `zlib`, `dns`, `crypto` and the HTTP client. */
const REQUEST = /^(FSREQCALLBACK|ZLIB|GET\w+REQWRAP|QUERYWRAP)$|REQUEST$/;

/** Whether a resource calls back once, and only the code that made it. */
function isContinuation(type: string, resource: object): boolean {
  if (type === 'PROMISE' || type === 'TickObject' || type === 'Immediate') return true;
  if (type !== 'Timeout') return resource instanceof AsyncResource || REQUEST.test(type);
  // A socket's idle timer is not referenced.
  const timer = resource as NodeJS.Timeout & { _repeat: number | null };
  return timer._repeat === null && timer.hasRef();
}

/**
 * Like `AsyncLocalStorage`, but the store follows only a task's own continuations: promises,
 * one-off timers and requests, and what it binds with `AsyncResource`. It does not pass to a socket,
 * a port or an interval, which a pool shares with every task after the one that opened it.
 */
export class ContinuationStorage<T> {
  private readonly key = Symbol('store');
  private readonly fallback: ((resource: object) => T) | undefined;
  private isEnabled = false;
  private readonly hook = createHook({
    init: (_id, type, _trigger, resource) => {
      if (isContinuation(type, resource)) (resource as Resource<T>)[this.key] = this.getStore();
    },
  });

  /** `fallback` gives the store of code that has inherited none, from the resource that runs it. */
  constructor(fallback?: (resource: object) => T) {
    this.fallback = fallback;
  }

  getStore(): T | undefined {
    if (!this.isEnabled) return undefined;
    const resource = executionAsyncResource() as Resource<T>;
    return resource[this.key] ?? this.fallback?.(resource);
  }

  /** Calls `work` on `self` with `argument`. */
  run<A, R>(store: T | undefined, work: (argument: A) => R, self?: unknown, argument?: A): R {
    const resource = executionAsyncResource() as Resource<T>;
    const outer = resource[this.key];
    resource[this.key] = store;
    try {
      return work.call(self, argument as A);
    } finally {
      resource[this.key] = outer;
    }
  }

  /** Until `disable`, every promise of this thread is slower. */
  enable(): void {
    if (!this.isEnabled) this.hook.enable();
    this.isEnabled = true;
  }

  disable(): void {
    if (this.isEnabled) this.hook.disable();
    this.isEnabled = false;
  }
}
