import type { Store } from '../../mailboxes/recoverable/store.ts';
import type { Ownership, RequestRouter } from './request-router.ts';

/** What a `StoreSpec`'s `open` resolves to. It is given the system's `SystemState`. */
export interface OpenedStore {
  readonly store: Store;
  readonly ownership?: Ownership;
  /** Called in place of adopting every stored actor. `createSystem` waits for it. */
  start?(requestRouter: RequestRouter): Promise<void>;
}
