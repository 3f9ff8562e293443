import type { Delivery } from '../../mailboxes/errors.ts';

/** Why a message was not handled. */
export type DeadLetterReason = 'actor-stopped' | 'worker-died';

/** What `system.events` emits. `address` is an actor's, and `name` a message's. */
export type SystemEvent =
  | {
      readonly type: 'dead-letter';
      readonly address: string;
      readonly name: string;
      /** Absent when it could not be read or copied. */
      readonly payload?: unknown;
      readonly reason: DeadLetterReason;
    }
  | {
      /** A handler or hook threw, and no asker was there to be told. */
      readonly type: 'error';
      readonly address: string;
      readonly name: string;
      readonly error: unknown;
    }
  | { readonly type: 'restart'; readonly address: string; readonly error: unknown }
  | {
      /** An actor stopped for good because of `error`. */
      readonly type: 'actor-failed';
      readonly address: string;
      readonly error: unknown;
    }
  | {
      /** The store takes no more work. What it had acknowledged is safe: start the system again. */
      readonly type: 'store-failed';
      readonly error: unknown;
    }
  | { readonly type: 'worker-started'; readonly worker: number }
  | { readonly type: 'worker-died'; readonly worker: number; readonly error: unknown }
  | { readonly type: 'peer-up'; readonly node: string }
  | { readonly type: 'peer-down'; readonly node: string; readonly reason: string }
  | {
      /** Contact with `node` ended before the actor was known to have taken `count` messages. */
      readonly type: 'unconfirmed';
      readonly address: string;
      readonly node: string;
      readonly count: number;
      readonly delivery: Delivery;
    }
  | {
      /** A `distributed` actor passes over a node's `count` messages, returns to them, or gives up. */
      readonly type: 'sender-skipped' | 'sender-resumed' | 'sender-lost';
      readonly address: string;
      readonly node: string;
      readonly count: number;
    }
  | {
      readonly type: 'replica-skipped' | 'replica-resumed';
      readonly address: string;
      readonly node: string;
    }
  | {
      /** No replica that a `quorum` actor asked had these `count` messages of one sender. */
      readonly type: 'gap';
      readonly address: string;
      readonly count: number;
    };
