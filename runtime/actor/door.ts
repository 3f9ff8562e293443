import { executionAsyncId } from 'node:async_hooks';
import { isPromise } from 'node:util/types';
import { ContinuationStorage } from './continuation-storage.ts';

/** Whose code is running. A callback of a connection or a timer may be anybody's. */
type Origin = 'actor' | 'outsider' | 'unknown';

/** For code that continues no turn. The main script has id 1, and a promise made earlier none. */
function originOf(resource: object): Origin {
  const isRequest = (resource as { type?: unknown }).type === 'HTTPINCOMINGMESSAGE';
  return isRequest || isPromise(resource) || executionAsyncId() <= 1 ? 'outsider' : 'unknown';
}

/**
 * Tells actors' calls from outsiders' during shutdown. After an `await` a handler looks like any
 * other caller, so from then on turns are marked. That slows every promise on the thread, which is
 * why it starts no sooner. Until the turns begun before it are over, all may pass.
 */
export class Door {
  /** Unfinished turns and deferred replies that carry no mark. */
  unmarked = 0;
  /** Present once shutdown has begun. */
  mark: ContinuationStorage<Origin> | undefined = undefined;
  isShut = false;

  refuseOutsiders(): void {
    if (this.isShut) return;
    this.mark ??= new ContinuationStorage(originOf);
    this.mark.enable();
  }

  shut(): void {
    this.isShut = true;
    this.mark?.disable();
  }

  /** Whether the code that is running may send. A callback may, while a turn could be waiting for it. */
  admits(isTurnWaiting: boolean): boolean {
    if (this.isShut) return false;
    if (this.mark === undefined || this.unmarked > 0) return true;
    const origin = this.mark.getStore();
    return origin === 'actor' || (origin === 'unknown' && isTurnWaiting);
  }
}
