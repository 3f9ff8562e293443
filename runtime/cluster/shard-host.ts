import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Survey } from '../../mailboxes/recoverable/postgres/membership.ts';
import type { PostgresStore } from '../../mailboxes/recoverable/postgres/postgres-store.ts';
import { SHARDS, shardOf } from '../../mailboxes/recoverable/postgres/rows.ts';
import { NO_THREAD } from '../persistence/coordinator/message-queue.ts';
import type { StoredReply } from '../persistence/coordinator/output-gate.ts';
import { type Request, requestFor } from '../persistence/protocol.ts';
import type { RequestRouter } from '../persistence/request-router.ts';
import type { RetryDedupTable } from './retry-deduplication.ts';

/** One try of a request, made to whoever holds its shard at `epoch`. It is answered once. */
export interface Attempt {
  readonly request: Request;
  readonly shard: number;
  readonly epoch: number;
  /** Its caller has stopped waiting. */
  readonly settled?: boolean;
  /** The thread whose room it holds, which the coordinator is from now on to give back. */
  takeRoom(): number;
  answer(failed: boolean, value: unknown): void;
  /** That epoch is over here. The request may have taken effect. */
  moved(): void;
}

/** A member, as a router reaches it. Attempts arrive in order, until `ShardRouter.broken`. */
export interface Destination {
  take(attempt: Attempt): void;
  /** The call with this retry id will not be made again. */
  forget(id: string): void;
}

/** How long a turn in progress may delay a handover. */
const GRACE_MS = 2_000;

const among = (shards: readonly number[]): ((address: string) => boolean) => {
  const set = new Set(shards);
  return (address) => set.has(shardOf(address));
};

/**
 * The shards that this node serves. It admits attempts in the order they came, and once it has
 * refused one at an epoch it refuses all. So of one caller's requests, a prefix takes effect.
 */
export class ShardHost {
  private readonly dedup: RetryDedupTable;
  private readonly store: PostgresStore;
  private readonly requestRouter: RequestRouter;
  private readonly hurry: () => void;
  /** By shard: the epoch that is served, that is being loaded, and the last that was heard of. */
  private readonly serving: number[] = new Array(SHARDS).fill(0);
  private readonly loading: number[] = new Array(SHARDS).fill(0);
  private readonly known: number[] = new Array(SHARDS).fill(0);
  /** Attempts whose callers heard of an epoch before it could be served. */
  private readonly early: Attempt[][] = Array.from({ length: SHARDS }, () => []);
  private adoptions: Promise<void> = Promise.resolve();

  constructor(
    store: PostgresStore,
    requestRouter: RequestRouter,
    dedup: RetryDedupTable,
    hurry: () => void,
  ) {
    this.dedup = dedup;
    this.store = store;
    this.requestRouter = requestRouter;
    this.hurry = hurry;
  }

  serves(address: string): boolean {
    return this.serving[shardOf(address)] !== 0;
  }

  take(attempt: Attempt): void {
    const early = this.early[attempt.shard];
    if (early.length === 0 && !this.isEarly(attempt)) this.admit(attempt);
    else if (early.push(attempt) === 1) this.hurry();
  }

  gained(shards: readonly number[]): void {
    const { loading, serving, requestRouter } = this;
    const { coordinator } = requestRouter;
    const isNew = among(shards);
    for (const shard of shards) loading[shard] = this.store.epochs[shard];
    const onDamage = (err: PostlaneError): void => {
      const text = 'Stored receipts are damaged. A call that was in flight may be handled twice';
      coordinator.context.deps.env.hooks.logger.error({ err }, text);
    };
    const adopt = async (): Promise<void> => {
      // First, since the turns of stored mail bring their receipts up to date.
      await this.dedup.adopt(coordinator.context.writer, isNew, onDamage);
      await requestRouter.adopt(isNew);
      for (const shard of shards) [serving[shard], loading[shard]] = [loading[shard], 0];
      this.admitEarly();
    };
    const adoption = adopt().catch(coordinator.fail);
    this.adoptions = this.adoptions.then(() => adoption);
  }

  surveyed({ leases }: Survey): void {
    for (const [shard, { epoch }] of leases.entries()) this.known[shard] = epoch;
    this.admitEarly();
    this.dedup.expire();
  }

  async release(shards: readonly number[]): Promise<void> {
    const { requestRouter } = this;
    const isLeaving = among(shards);
    await this.adoptions;
    for (const shard of shards) this.serving[shard] = 0;
    // A failure reaches `close` by way of the coordinator.
    await requestRouter.release(isLeaving, GRACE_MS).catch(() => {});
    this.dedup.release(isLeaving);
  }

  /** Serves nothing from now on, until shards are gained again. */
  close(): void {
    this.serving.fill(0);
    this.loading.fill(0);
    this.admitEarly();
  }

  /** After a fence: waits for the old coordinator's last work, and makes a new one. */
  async restart(): Promise<void> {
    const { writer } = this.requestRouter.coordinator.context;
    await Promise.allSettled([this.adoptions, writer.sync()]);
    writer.failure ??= new PostlaneError('STORE_FENCED', 'This writer has been replaced.');
    this.dedup.clear();
    this.requestRouter.restart(this.store);
  }

  private isEarly({ shard, epoch }: Attempt): boolean {
    return epoch > this.known[shard] || epoch === this.loading[shard];
  }

  private admitEarly(): void {
    for (const early of this.early) {
      // They stay listed meanwhile, so that one made by an answer goes behind them.
      let count = 0;
      while (count < early.length && !this.isEarly(early[count])) this.admit(early[count++]);
      early.splice(0, count);
    }
  }

  private admit(attempt: Attempt): void {
    const { request } = attempt;
    const { coordinator } = this.requestRouter;
    if (!this.isCurrent(attempt)) attempt.moved();
    else if (request.kind === 'stop') {
      // A stop has no answer of its own.
      coordinator.submit(requestFor('watch', request.to), new Admitted(this, attempt), NO_THREAD);
      coordinator.submit(request, undefined, NO_THREAD);
    } else coordinator.submit(request, new Admitted(this, attempt), attempt.takeRoom());
  }

  isCurrent({ shard, epoch }: Attempt): boolean {
    return epoch !== 0 && this.serving[shard] === epoch;
  }
}

/** Waits for the coordinator on an attempt's behalf. */
class Admitted implements StoredReply {
  readonly isStrict = true;
  private readonly shardHost: ShardHost;
  private readonly attempt: Attempt;

  constructor(shardHost: ShardHost, attempt: Attempt) {
    this.shardHost = shardHost;
    this.attempt = attempt;
  }

  get settled(): boolean {
    return this.attempt.settled ?? false;
  }

  resolve(value: unknown): void {
    this.attempt.answer(false, value);
  }

  /** A handler's error can look like any other. If this was one, the next owner has its receipt. */
  reject(error: unknown): void {
    if (this.shardHost.isCurrent(this.attempt)) this.attempt.answer(true, error);
    else this.attempt.moved();
  }
}
