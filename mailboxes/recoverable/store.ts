import type { Batch, Key } from './batch.ts';

export { type Key, SPACES } from './batch.ts';

export interface Entry {
  readonly key: Key;
  /** The caller's to keep, but it may be a view that holds the rest of its page in memory. */
  readonly value: Uint8Array;
  /** As given to `put`; 0 for never. */
  readonly expiresAt: number;
}

export interface Page {
  /** Start past this key, which need not exist any more. By default, at the first. */
  readonly after?: Key;
  /** The most entries to return; at least 1. */
  readonly limit: number;
  /** The most value bytes to return, except that the first entry comes whatever its size. */
  readonly maxBytes: number;
}

export interface Extent {
  readonly count: number;
  /** The greatest numeric key, if there is one. */
  readonly last: number | undefined;
}

/**
 * The reading half of a {@link Store}. A read sees every commit that resolved before it began. It
 * may see later ones, but only whole and once they are durable. It writes and syncs nothing.
 */
export interface StoreReader {
  get(owner: string, space: number, key: Key): Promise<Uint8Array | undefined>;

  /**
   * One page of an owner's space: numeric keys in ascending order, then string keys in an order of
   * the store's choosing that holds while it is open. Only an empty page means the end.
   */
  scan(owner: string, space: number, page: Page): Promise<Entry[]>;

  /** How much a space holds, without reading a value. */
  extent(owner: string, space: number): Promise<Extent>;

  /**
   * The owners with anything in `space`, or in any space, some at a time and in no order, without
   * reading a value. One that is there throughout comes once; one that comes or goes meanwhile may
   * be missed or repeated.
   */
  owners(space?: number): AsyncIterable<string[]>;

  /**
   * True only if the key (with none given, the whole space) certainly holds nothing. Costs no I/O.
   * A store that cannot tell answers false.
   */
  lacks(owner: string, space: number, key?: Key): boolean;

  /** Waits for the work under way and lets go of the store. Also after a failure, and twice. */
  close(): Promise<void>;
}

/**
 * A durable, transactional map from (owner, space, key) to bytes. It has one writer, normally a
 * `GroupCommit`. Failures are `PostlaneError`s whose codes begin with `STORE_`.
 */
export interface Store extends StoreReader {
  readonly counters: Readonly<StoreCounters>;

  /**
   * Applies the batch's changes in order, all or none, and resolves once they are durable. The
   * caller neither touches the batch nor commits another until then, so a crash leaves a prefix of
   * the batches. After `STORE_FENCED` none of the batch took effect. After any other rejection it
   * may have, and the store refuses all work until it is opened again.
   */
  commit(batch: Batch): Promise<void>;

  /**
   * Lets the store forget, at its leisure, the values whose `expiresAt` is from 1 to `time`. Until
   * then they read as usual, and a crash may bring them back. A store has no clock and need not
   * remember `time`: call this after opening and now and then. It costs the file store no I/O.
   */
  expire(time: number): Promise<void>;

  /**
   * Only on a store whose `owners` costs I/O. Some of the owners with anything in `space`, among them
   * one for each text that comes before an owner's first slash.
   */
  sampleOwners?(space: number): Promise<string[]>;

  /**
   * Only on a store whose owners can be taken over by another node. Rejects with `STORE_FENCED`
   * unless, at some moment after the call, this node still held all that it believes it holds.
   */
  confirm?(): Promise<void>;
}

/** Totals since the store was opened, not counting the opening itself. */
export interface StoreCounters {
  /** Barriers that a commit waited for: one each. */
  syncs: number;
  /** Barriers of background work: checkpoints, cleaning, new segments. */
  upkeepSyncs: number;
  /** Requests to the disk or database, background work included. */
  writes: number;
  reads: number;
  bytesWritten: number;
  bytesRead: number;
  /** Values that callers put, and that they got back. */
  valuesWritten: number;
  valuesRead: number;
  checkpoints: number;
  /** Values that cleaning copied forward. */
  valuesMoved: number;
}

export function zeroCounters(): StoreCounters {
  return {
    syncs: 0,
    upkeepSyncs: 0,
    writes: 0,
    reads: 0,
    bytesWritten: 0,
    bytesRead: 0,
    valuesWritten: 0,
    valuesRead: 0,
    checkpoints: 0,
    valuesMoved: 0,
  };
}
