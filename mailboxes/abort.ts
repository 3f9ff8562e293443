const listenersOf = new WeakMap<AbortSignal, Set<() => void>>();

function notify(this: AbortSignal): void {
  for (const listener of listenersOf.get(this) ?? []) listener();
}

/**
 * Calls `listener` when `signal` is aborted later, and returns the undo. All callers share one
 * event listener: an `EventTarget` searches its list at each change, and warns past ten.
 */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const listeners = listenersOf.get(signal) ?? new Set();
  if (listeners.size === 0) {
    listenersOf.set(signal, listeners);
    signal.addEventListener('abort', notify);
  }
  listeners.add(listener);
  return () => {
    // Node keeps a timeout's signal alive for as long as it has a listener.
    if (listeners.delete(listener) && listeners.size === 0) {
      signal.removeEventListener('abort', notify);
    }
  };
}
