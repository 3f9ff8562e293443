// What `stats()` and the inspector report. The inspector's page reads these types, so no imports.

/** One actor's figures. */
export interface ActorStats {
  readonly address: string;
  /** `'inMemory'`, `'waitFree'`, `'distributed'` or `'recoverable'`. */
  readonly mailbox: string;
  /** Absent on the main thread. */
  readonly worker?: number;
  /** Messages waiting. */
  readonly depth: number;
  /** The oldest of them has waited at least this long. */
  readonly oldestMs: number;
  /** Messages, timers and hooks that it has run, modulo 2³². */
  readonly turns: number;
  readonly turnsPerSecond: number;
}

/** One thread's figures. The mail of its recoverable actors is counted with the store. */
export interface ThreadStats {
  /** Actors alive on it. */
  readonly actors: number;
  /** Messages, timers and hooks that it has run since it started. */
  readonly turns: number;
  readonly turnsPerSecond: number;
  /** Messages waiting. */
  readonly depth: number;
  /** The oldest of them has waited at least this long. */
  readonly oldestMs: number;
}

/** A worker that is blocked, starting or being replaced has no figures. */
export interface WorkerStats extends Partial<ThreadStats> {
  readonly worker: number;
  /** For one with no figures: the address of the actor that has the thread, if that is known. */
  readonly blockedBy?: string;
}

/** The figures of this node's store. */
export interface StoreStats extends Pick<ThreadStats, 'depth' | 'oldestMs'> {
  /** Batches made durable since it was opened. */
  readonly commits: number;
  /** How long those took. */
  readonly commitMs: Readonly<Record<'mean' | 'p50' | 'p99' | 'max', number>>;
}

/** A node with which this one has a session. */
export interface PeerStats {
  readonly node: string;
  /** False while the link is being dialled, or dialled again. */
  readonly connected: boolean;
  /** Sent to it, and not yet acknowledged. */
  readonly bufferedBytes: number;
}

/** What `system.stats()` resolves to. The totals cover the store and the threads that answered. */
export interface SystemStats extends ThreadStats {
  readonly deadLetters: number;
  readonly restarts: number;
  readonly workerDeaths: number;
  readonly main: ThreadStats;
  /** Those that have been started. */
  readonly workers: readonly WorkerStats[];
  /** The ten actors with the highest rates, and the ten with the most mail. */
  readonly busiest: readonly ActorStats[];
  readonly deepest: readonly ActorStats[];
  readonly peers: readonly PeerStats[];
  readonly store?: StoreStats;
}

/** An actor's number or, for a recoverable one, its address. Pages are in this order. */
export type Key = number | string;

/** One page of one list of actors. */
export interface Branch {
  /** A parent's number, `rootsOf` a thread, or text that addresses must contain. */
  readonly of: number | string;
  readonly after?: Key;
}

export interface Row extends ActorStats {
  readonly key: Key;
  /** Those on other nodes and in the store included. */
  readonly children: number;
}

export interface Page {
  /** On all pages. */
  readonly total: number;
  /** One more than `PAGE_ROWS` if there is another page. */
  readonly rows: Row[];
}
