import type { PostlaneError } from '../../mailboxes/errors.ts';
import type { Store } from '../../mailboxes/recoverable/store.ts';
import type { Caller } from './ledger/gate.ts';
import type { RetryReceipts } from './ledger/receipts.ts';
import type { Request } from './protocol.ts';
import type { Switchboard } from './switchboard.ts';

/** What a `StoreSpec`'s `open` resolves to. It is given the system's `Core`. */
export interface OpenedStore {
  readonly store: Store;
  readonly ownership?: Ownership;
  /** Called in place of adopting every stored actor. `createSystem` waits for it. */
  start?(switchboard: Switchboard): Promise<void>;
}

/** Carries requests to the recoverable actors of other nodes. It lives on the main thread. */
export interface Courier {
  /**
   * Has `node` call its `Switchboard.serve`, and settles as that does, or rejects when it cannot
   * tell. It must always settle, and requests for one node must arrive in call order or not at all.
   * Parcels are offered again until this resolves, and the receiver drops repeats.
   */
  carry(node: string, request: Request): Promise<unknown>;
}

/** Says which actors of a shared store are this node's. It lives on the main thread. */
export interface Ownership {
  /** True only from when `adopt` has resolved for the address until `release` is called for it. */
  owns(address: string): boolean;
  /**
   * Takes a request to its actor's ledger, on this node or another, in call order. It gives a
   * request a retry id if repeating it could do harm, and `thread` its room back.
   */
  submit(request: Request, caller: Caller, thread: number): void;
  /** Resolves once every `tell` and `send` submitted so far is stored, or has failed. */
  sync(): Promise<void>;
  readonly retries: RetryReceipts;
  /**
   * The store refused a commit or could not be reached, and every actor is being let go of. Call
   * `restart` once it takes commits again, and then `adopt`.
   */
  lost(error: PostlaneError): void;
}
