import { queueMicrotask } from '../../mailboxes/timers.ts';
import type { EndReason } from './ref-types.ts';

/** Called once when an actor is gone. */
export type Watcher = (reason: EndReason) => void;

/** Where a route learns of its actor's end. */
export interface EndSource {
  /** There is a first watcher. If this throws, so does `watch`, and nothing has changed. */
  subscribe(): void;
  /** The last watcher has left without being called. */
  unsubscribe?(): void;
}

/** Those on one thread who wait for one actor's end. A subclass, to cost no more than a `Set`. */
export class WatcherSet extends Set<Watcher> {
  private readonly source: EndSource | undefined;
  private state: 'idle' | 'subscribing' | 'subscribed' = 'idle';

  constructor(source?: EndSource) {
    super();
    this.source = source;
  }

  /** Has `watcher` called once, never from within this call. Returns the undo. */
  watch(watcher: Watcher): () => void {
    if (this.state === 'idle') this.subscribe();
    this.add(watcher);
    return () => {
      if (!this.delete(watcher) || this.size > 0 || this.state === 'idle') return;
      this.state = 'idle';
      this.source?.unsubscribe?.();
    };
  }

  /** Ends the subscription and calls the present watchers. The next watcher begins another. */
  fire(reason: EndReason): void {
    if (this.state === 'subscribing') {
      queueMicrotask(() => this.fire(reason));
      return;
    }
    this.state = 'idle';
    for (const watcher of [...this]) if (this.delete(watcher)) watcher(reason);
  }

  private subscribe(): void {
    this.state = 'subscribing';
    try {
      this.source?.subscribe();
      this.state = 'subscribed';
    } catch (error) {
      this.state = 'idle';
      throw error;
    }
  }
}

/** `watch` for an actor that is gone already. */
export function watchEnded(watcher: Watcher, reason: EndReason): () => void {
  let isWanted = true;
  queueMicrotask(() => isWanted && watcher(reason));
  return () => {
    isWanted = false;
  };
}
