import { AsyncLocalStorage } from 'node:async_hooks';

/**
 * Tells actors' calls from outsiders' during shutdown. After an `await` a handler looks like any
 * other caller, so from then on turns run in an async context. That slows every promise on the
 * thread, which is why it starts no sooner. Until the turns begun before it are over, all may pass.
 */
export class Door {
  /** Unfinished turns and deferred replies that carry no mark. */
  unmarked = 0;
  /** Present once shutdown has begun. */
  mark: AsyncLocalStorage<true> | undefined = undefined;
  isShut = false;

  refuseOutsiders(): void {
    this.mark ??= new AsyncLocalStorage();
  }

  shut(): void {
    this.isShut = true;
    this.mark?.disable();
  }

  /** Whether the code that is running may send. */
  admits(): boolean {
    if (this.isShut) return false;
    return this.mark === undefined || this.unmarked > 0 || this.mark.getStore() === true;
  }
}
