import { createHistogram, type RecordableHistogram } from 'node:perf_hooks';
import { PostlaneError } from '../errors.ts';
import {
  clearInterval,
  monotonicNow,
  queueMicrotask,
  setImmediate,
  setInterval,
} from '../timers.ts';
import { MAX_DELAY_MS } from '../validation.ts';
import { Batch } from './batch.ts';
import type { Entry, Extent, Key, Page, Store } from './store.ts';

/** None of these may throw. */
interface CommitHooks {
  /**
   * The open batch is about to close, and what is written now still joins it. A writer that calls
   * `request` and writes only here stores a value once however often it changed.
   */
  closing?(): void;
  /** Every write with a ticket up to this one is durable. Called in order, before `sync` resolves. */
  durable?(ticket: number): void;
  /** Called once. No ticket past `durable` will ever be reached, and later writes are ignored. */
  failed?(error: PostlaneError): void;
}

const CONGESTED_BYTES = 8 * 2 ** 20;
const STAMPS = 2 ** 16;
const QUICKEST_DRIFT = 1.05;

/**
 * The writer of a {@link Store}. Writes gather in an open batch, which is committed at the end of
 * the event loop's turn, or once the commit before it is over. So writes made with no `await`
 * between them are atomic, and a crash leaves a prefix of all writes. Reads see earlier writes: they
 * wait for them to be durable, and cause no commit of their own.
 *
 * A failure is final. A node that was fenced starts afresh with a new `GroupCommit`.
 */
export class GroupCommit {
  readonly store: Store;
  /** How long commits took, in microseconds. */
  readonly latency: RecordableHistogram = createHistogram();
  /** About the least that commits have taken lately. One that is noticed late counts for little. */
  quickestMs = Infinity;
  /** The ticket of the latest write or request: all done so far is durable once `durable` is here. */
  written = 0;
  durable = 0;
  failure: PostlaneError | undefined;
  private readonly hooks: CommitHooks;
  private open = new Batch();
  private closed = new Batch();
  private openTicket = 1;
  /** A commit is scheduled or in flight. */
  private busy = false;
  private readonly waiting = new Map<number, Waiter>();
  /** By hash of a key or of a whole space, the last ticket that put something there. */
  private readonly stamps = new Float64Array(STAMPS);
  private hashedOwner = '';
  private ownerHash = hashText('', 0);

  constructor(store: Store, hooks: CommitHooks = {}) {
    this.store = store;
    this.hooks = hooks;
  }

  /** The store is behind: take no new work until the next `durable`. A batch ends at 1 GiB. */
  get congested(): boolean {
    return this.open.length >= CONGESTED_BYTES;
  }

  /** As `Batch.put`. Returns the write's ticket. Never throws: a bad write fails the whole writer. */
  put(
    owner: string,
    space: number,
    key: Key,
    source: Uint8Array,
    start = 0,
    end: number = source.length,
    expiresAt = 0,
  ): number {
    const ticket = this.request();
    if (this.failure) return ticket;
    try {
      this.open.put(owner, space, key, source, start, end, expiresAt);
      this.stamps[this.stampOf(owner, space, undefined)] = ticket;
      this.stamps[this.stampOf(owner, space, key)] = ticket;
    } catch (error) {
      this.fail(error);
    }
    return ticket;
  }

  delete(owner: string, space: number, key: Key): number {
    try {
      if (!this.failure) this.open.delete(owner, space, key);
    } catch (error) {
      this.fail(error);
    }
    return this.request();
  }

  drop(owner: string): number {
    try {
      if (!this.failure) this.open.drop(owner);
    } catch (error) {
      this.fail(error);
    }
    return this.request();
  }

  /** Has the open batch closed soon, and returns its ticket. If it stays empty it costs no I/O. */
  request(): number {
    if (!this.busy) {
      this.busy = true;
      setImmediate(this.commit);
    }
    this.written = this.openTicket;
    return this.written;
  }

  /** Resolves once a ticket, by default the latest, is durable. Rejects after a failure. */
  sync(ticket: number = this.written): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    if (ticket <= this.durable) return Promise.resolve();
    let waiter = this.waiting.get(ticket);
    if (!waiter) {
      waiter = newWaiter();
      this.waiting.set(ticket, waiter);
    }
    return waiter.promise;
  }

  /** As `Store.lacks`, allowing for the writes that are not yet durable. */
  lacks(owner: string, space: number, key?: Key): boolean {
    return (
      this.stamps[this.stampOf(owner, space, key)] <= this.durable &&
      this.store.lacks(owner, space, key)
    );
  }

  async get(owner: string, space: number, key: Key): Promise<Uint8Array | undefined> {
    await this.sync();
    return this.store.get(owner, space, key);
  }

  async scan(owner: string, space: number, page: Page): Promise<Entry[]> {
    await this.sync();
    return this.store.scan(owner, space, page);
  }

  async extent(owner: string, space: number): Promise<Extent> {
    await this.sync();
    return this.store.extent(owner, space);
  }

  async *owners(space?: number): AsyncIterable<string[]> {
    await this.sync();
    yield* this.store.owners(space);
  }

  /**
   * Commits what is left and closes the store. It closes it after a failure too, and then rejects.
   * So it does once the store has done no I/O for `stallMs`, leaving it to close when it can.
   */
  close(stallMs = MAX_DELAY_MS): Promise<void> {
    const { counters } = this.store;
    const progress = (): number => counters.writes + counters.reads + counters.upkeepSyncs;
    return new Promise((resolve, reject) => {
      let seen = progress();
      const check = (): void => {
        if (seen !== progress()) {
          seen = progress();
          return;
        }
        const text = `The store has not answered for ${Math.round(stallMs)} ms, and could not be closed. What it acknowledged is kept. Check the disk or database; a directory stays locked until it answers or this process ends.`;
        const error = new PostlaneError('STORE_FAILED', text);
        clearInterval(timer);
        this.fail(error);
        reject(error);
      };
      const timer = setInterval(check, Math.min(stallMs, MAX_DELAY_MS));
      this.finish()
        .finally(() => clearInterval(timer))
        .then(resolve, reject);
    });
  }

  private async finish(): Promise<void> {
    try {
      do await this.sync();
      while (this.written > this.durable);
      this.failure = new PostlaneError('STORE_FAILED', 'The store is closed. Open it again.');
    } finally {
      await this.store.close();
    }
  }

  private readonly commit = (): void => {
    if (!this.failure) this.hooks.closing?.();
    if (this.failure) return;
    const batch = this.open;
    this.open = this.closed;
    this.closed = batch;
    this.openTicket++;
    if (batch.length === 0) {
      this.committed();
      return;
    }
    const began = monotonicNow();
    this.store.commit(batch).then(
      () => {
        const tookMs = monotonicNow() - began;
        this.latency.record(Math.max(1, Math.round(tookMs * 1000)));
        this.quickestMs = Math.min(tookMs, this.quickestMs * QUICKEST_DRIFT);
        batch.clear();
        this.committed();
      },
      (error) => this.fail(error),
    );
  };

  private committed(): void {
    if (this.failure) return;
    const ticket = ++this.durable;
    // Not at once: callers woken by this commit get to join the next.
    if (this.written > ticket) setImmediate(this.commit);
    else this.busy = false;
    const waiter = this.waiting.get(ticket);
    this.waiting.delete(ticket);
    this.hooks.durable?.(ticket);
    waiter?.resolve();
  }

  private fail(cause: unknown): void {
    if (this.failure) return;
    const error = storeFailure(cause);
    this.failure = error;
    this.open.clear();
    for (const { reject } of this.waiting.values()) reject(error);
    this.waiting.clear();
    // A write may be what failed, and its caller is in the middle of something.
    queueMicrotask(() => this.hooks.failed?.(error));
  }

  private stampOf(owner: string, space: number, key: Key | undefined): number {
    if (owner !== this.hashedOwner) {
      this.hashedOwner = owner;
      this.ownerHash = hashText(owner, 0);
    }
    let hash = Math.imul(this.ownerHash + space, GOLDEN);
    if (typeof key === 'string') hash = hashText(key, hash + 1);
    else if (key !== undefined) hash = Math.imul(hash ^ (key + 1), GOLDEN);
    return hash >>> 16;
  }
}

export function storeFailure(cause: unknown): PostlaneError {
  if (cause instanceof PostlaneError) return cause;
  return new PostlaneError('STORE_FAILED', `The store failed (${cause}). Open it again.`, {
    cause,
  });
}

const GOLDEN = 0x9e3779b1 | 0;

function hashText(text: string, seed: number): number {
  let hash = seed | 0;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), GOLDEN);
  return hash;
}

interface Waiter {
  promise: Promise<void>;
  resolve(): void;
  reject(error: Error): void;
}

function newWaiter(): Waiter {
  const waiter = {} as Waiter;
  waiter.promise = new Promise((resolve, reject) => {
    waiter.resolve = resolve;
    waiter.reject = reject;
  });
  return waiter;
}
