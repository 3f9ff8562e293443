import type { Supervision } from '../actor/definition.ts';
import type { Locator } from '../actor/route.ts';
import type { EndReason } from '../messaging/ref-types.ts';

/** Which system an actor lives in, and how another node gets there. */
export interface SystemAddress {
  /** Random, and new for each `createSystem`. */
  readonly system: string;
  readonly node?: string;
  readonly url?: string;
}

/** Finds an actor that lives on one thread of one system. */
export interface ThreadLocator extends Locator {
  readonly home: SystemAddress;
  readonly thread: number;
  readonly id: number;
  /** Of an `inMemory` mailbox. */
  readonly capacity: number;
}

/** Where a worker finds a definition. */
export interface Source {
  readonly module: string;
  readonly name: string;
}

/** An actor that other threads must know of: it is placed on a worker, or has a shared mailbox. */
export interface SpawnAnnouncement {
  readonly locator: ThreadLocator;
  /** Memory that its mailbox shares with every thread. Only its kind reads it. */
  readonly shared: object | undefined;
  /** Its ref, if it has another kind of mailbox. `locator` then only takes commands and watchers. */
  readonly front: Locator | undefined;
  /** How to start it, and start it again. Absent when its spawner starts it on the spot. */
  readonly recipe: (Source & { readonly args: Uint8Array }) | undefined;
  readonly parent: { readonly thread: number; readonly locator: Locator } | undefined;
  readonly limits: Pick<Supervision, 'maxRestarts' | 'withinMs' | 'backoff'>;
  /** Set once its worker has died: the backoff before it starts again. */
  readonly restartAfterMs?: number;
}

/** What goes on the broadcast channel. */
export type Announcement =
  | { readonly type: 'spawned'; readonly spawned: SpawnAnnouncement }
  | {
      readonly type: 'gone';
      readonly id: number;
      readonly address: string;
      readonly reason: EndReason;
      /** It went with its worker, so no thread is left to tell its watchers. */
      readonly withWorker: boolean;
    };
