import type { Store } from '../../mailboxes/recoverable/store.ts';
import * as is from '../../mailboxes/validation.ts';
import type { MailboxSpec } from '../mailboxes/mailbox.ts';
import { DEFAULT_CAPACITY } from '../mailboxes/specs.ts';

/** How a system uses its store. */
export interface StoreOptions {
  /** `'buffered'` answers local callers before the sync. Default `'strict'`. */
  readonly durability?: 'strict' | 'buffered' | undefined;
  /** With `'buffered'`: how many answered turns a crash may lose. Default 1,024. */
  readonly maxUnsyncedTurns?: number | undefined;
  /** How long a message's id and reply are remembered after its turn. Default: 24 hours. */
  readonly idRetentionMs?: number | undefined;
  /** Past this many actors in memory, idle ones are unloaded early. Default 50,000. */
  readonly maxLoaded?: number | undefined;
}

declare const store: unique symbol;

/** A choice of store, from `fileStore()` and the like. `createSystem` opens it. */
export interface StoreSpec {
  /** Tells a store from other objects, for the type checker. It has no value. */
  readonly [store]?: never;
  /** @internal */
  readonly options: StoreOptions;
  /** @internal */
  open(system: never): Promise<unknown>;
}

export interface RecoverableSpec extends MailboxSpec {
  readonly kind: 'recoverable';
  readonly capacity: number;
}

export const STORE_RULES: Record<keyof StoreOptions, is.Rule> = {
  durability: is.oneOf('strict', 'buffered'),
  maxUnsyncedTurns: is.integer(1),
  idRetentionMs: is.either(is.integer(1), is.infinity),
  maxLoaded: is.integer(1),
};

/** Keeps recoverable actors in a journal in `directory`, which is made if need be. */
export function fileStore(directory: string, options?: StoreOptions): StoreSpec {
  is.checkValue('fileStore', 'directory', directory, is.text);
  is.checkOptions('fileStore', options, STORE_RULES);
  return Object.freeze({
    options: { ...options },
    async open(): Promise<{ store: Store }> {
      const { openFileStore } = await import('../../mailboxes/recoverable/file/file-store.ts');
      return { store: await openFileStore(directory) };
    },
  });
}

/**
 * A mailbox in the system's store: each accepted message changes state once, whatever crashes.
 * `capacity` (default 100,000) is how many each sending thread may have waiting.
 */
export function recoverable(options?: { readonly capacity?: number | undefined }): MailboxSpec {
  is.checkOptions('recoverable', options, { capacity: is.either(is.integer(1), is.infinity) });
  const capacity = options?.capacity ?? DEFAULT_CAPACITY;
  const spec: RecoverableSpec = { kind: 'recoverable', capacity };
  return Object.freeze(spec);
}
