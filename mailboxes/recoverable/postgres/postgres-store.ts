import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../errors.ts';
import { clearTimeout, setTimeout } from '../../timers.ts';
import type { Batch } from '../batch.ts';
import {
  type Entry,
  type Extent,
  type Key,
  type Page,
  type Store,
  zeroCounters,
} from '../store.ts';
import { changesOf } from './batch-changes.ts';
import type { Database } from './database.ts';
import { DatabaseFailure } from './failure.ts';
import { BY_INDEX, Reads } from './reads.ts';
import type { Statement } from './round-trip.ts';
import { COMMON_SHARD, list, SHARDS } from './rows.ts';
import { sampleOwners } from './sample-owners.ts';
import { DURABLY, EXPIRY_STEP_MS, FENCED } from './schema.ts';

const EXPIRED_PER_ROUND = 2000;
const APPLY = 'SELECT apply_batch($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)';
const ALL_SHARDS = Array.from({ length: SHARDS }, (_, shard) => shard);

/**
 * A {@link Store} over the shards of a schema that this node holds. It waits out a database that
 * is down, for however long. `owners` and `expire` keep to the shards held.
 */
export class PostgresStore implements Store {
  readonly counters = zeroCounters();
  /** By shard, the epoch at which it is held, or 0. */
  readonly epochs: number[] = new Array(SHARDS).fill(0);
  /** Set from the moment a shard is known to be lost until `reset`. */
  fence: PostlaneError | undefined;
  onFenced: (error: PostlaneError) => void = () => {};
  private readonly database: Database;
  private readonly reads: Reads;
  private readonly leave: () => Promise<void>;
  private writer = randomUUID();
  private batches = 0;
  private refusal: PostlaneError | undefined;
  private committing: Promise<void> | undefined;
  private confirming: Promise<void> | undefined;
  private nextConfirmation: Promise<void> | undefined;
  private expiring: Promise<void> | undefined;
  private closing: Promise<void> | undefined;

  /** `leave` gives the shards back, when the store closes. */
  constructor(database: Database, leave: () => Promise<void>) {
    this.database = database;
    this.reads = new Reads(database, this.counters);
    this.leave = leave;
  }

  get held(): number[] {
    return ALL_SHARDS.filter((shard) => this.epochs[shard] !== 0);
  }

  commit(batch: Batch): Promise<void> {
    this.committing = this.apply(batch);
    return this.committing;
  }

  /** Calls made during one check share the next: the one under way may have looked too early. */
  confirm(): Promise<void> {
    this.nextConfirmation ??= Promise.allSettled([this.confirming]).then(() => {
      this.nextConfirmation = undefined;
      this.confirming = this.checkEpochs();
      return this.confirming;
    });
    return this.nextConfirmation;
  }

  async get(owner: string, space: number, key: Key): Promise<Uint8Array | undefined> {
    return this.open().get(owner, space, key);
  }

  async scan(owner: string, space: number, page: Page): Promise<Entry[]> {
    return this.open().scan(owner, space, page);
  }

  async extent(owner: string, space: number): Promise<Extent> {
    return this.open().extent(owner, space);
  }

  async *owners(space?: number): AsyncIterable<string[]> {
    yield* this.open().owners(this.held, space);
  }

  async sampleOwners(space: number): Promise<string[]> {
    if (this.refusal) throw this.refusal;
    this.counters.reads++;
    return sampleOwners(this.database, this.held, space);
  }

  lacks(): boolean {
    return false;
  }

  /** A call made while one is under way joins it, so calls do not pile up during an outage. */
  expire(time: number): Promise<void> {
    this.expiring ??= this.deleteExpired(time).finally(() => {
      this.expiring = undefined;
    });
    return this.expiring;
  }

  /** Stops holding these shards. Resolves once no call that counts on them is under way. */
  async letGo(shards: readonly number[]): Promise<void> {
    for (const shard of shards) this.epochs[shard] = 0;
    await Promise.allSettled([this.committing, this.confirming]);
  }

  /** Refuses to commit or confirm until `reset`. */
  fenceOff(): PostlaneError {
    if (this.fence) return this.fence;
    this.fence = new PostlaneError(
      'STORE_FENCED',
      `This node has lost shards of the ${this.database.label}, most likely because it was frozen or cut off for longer than leaseMs. It drops what it had loaded, and joins again by itself.`,
    );
    this.onFenced(this.fence);
    return this.fence;
  }

  /** Starts afresh after a fence, holding nothing. */
  async reset(): Promise<void> {
    await this.letGo(this.held);
    this.writer = randomUUID();
    this.batches = 0;
    this.fence = undefined;
  }

  close(): Promise<void> {
    this.refusal ??= new PostlaneError('STORE_FAILED', 'The store is closed. Open it again.');
    this.closing ??= this.finish();
    return this.closing;
  }

  private async finish(): Promise<void> {
    const { database } = this;
    const deadline = setTimeout(() => database.abandon(), database.settings.timeoutMs);
    await Promise.allSettled([this.committing, this.confirming, this.reads.idle()]);
    // Leases that cannot be given back run out, and an old writer's row is swept up.
    await this.leave()
      .then(() => database.retryBriefly([`DELETE FROM writers WHERE id = '${this.writer}'`]))
      .catch(() => {});
    clearTimeout(deadline);
    database.close();
  }

  private open(): Reads {
    if (this.refusal) throw this.refusal;
    return this.reads;
  }

  private async apply(batch: Batch): Promise<void> {
    const { counters, epochs } = this;
    if (this.refusal ?? this.fence) throw this.refusal ?? this.fence;
    if (batch.length === 0) return;
    const { shards, parts } = changesOf(batch);
    for (const shard of shards) if (epochs[shard] === 0) throw this.fenceOff();
    const claim = [list(this.held), list(epochs)];
    const messages = parts.map((part) => {
      const number = [this.writer, String(++this.batches)];
      // It takes its locks last, when all but the last bytes of the write have come.
      const statements = (): Statement[] => [
        DURABLY,
        { text: APPLY, values: [...number, ...claim, ...part.values(batch.bytes)] },
      ];
      return { characters: part.characters, statements };
    });
    counters.writes++;
    try {
      // Repeating it after a lost answer is safe: each part begins by looking its number up.
      await this.database.insistOn(messages);
    } catch (error) {
      if (error instanceof DatabaseFailure && error.sqlState === FENCED) throw this.fenceOff();
      this.refusal ??= error as PostlaneError;
      throw error;
    }
    counters.syncs++;
    counters.bytesWritten += batch.length;
    counters.valuesWritten += batch.values;
  }

  private async deleteExpired(time: number): Promise<void> {
    for (let count = EXPIRED_PER_ROUND; count === EXPIRED_PER_ROUND && !this.refusal; ) {
      this.counters.writes++;
      const [, [[deleted]]] = await this.database.insist([
        BY_INDEX,
        `WITH gone AS (
           DELETE FROM entries WHERE id = ANY (ARRAY(
             SELECT id FROM entries
             WHERE expiry_step > 0 AND expiry_step <= ${Math.ceil(time / EXPIRY_STEP_MS)}
               AND expires_at <= ${time} AND get_byte(id, 0) = ANY ('${list([...this.held, COMMON_SHARD])}')
             LIMIT ${EXPIRED_PER_ROUND} FOR UPDATE SKIP LOCKED
           )) RETURNING 1
         ) SELECT count(*) FROM gone`,
      ]);
      count = Number(deleted);
    }
  }

  private async checkEpochs(): Promise<void> {
    if (this.refusal ?? this.fence) throw this.refusal ?? this.fence;
    const { held, epochs } = this;
    this.counters.reads++;
    const [[[count]]] = await this.database.insist([
      `SELECT count(*) FROM shards
       WHERE shard = ANY ('${list(held)}') AND epoch = ('${list(epochs)}'::bigint[])[shard + 1]`,
    ]);
    if (Number(count) < held.length) throw this.fenceOff();
  }
}
