import { ExpiryClock } from '../expiry-clock.ts';
import { DEFAULT_RETENTION_MS } from './deduplication.ts';
import { type CoordinatorContext, inBackground, wallTime } from './dependencies.ts';

const EXPIRE_EVERY_MS = 60_000;

/** Has the store forget the ids that are older than `idRetentionMs`. */
export class IdExpiry {
  private readonly context: CoordinatorContext;
  private readonly retentionMs: number;
  private readonly clock: ExpiryClock;
  /** The last time that the store was given, and the greatest. */
  private expiredTo = 0;
  private furthest = 0;
  private cancel: (() => void) | undefined = undefined;

  constructor(context: CoordinatorContext) {
    const { options, env } = context.deps;
    this.context = context;
    this.retentionMs = options.idRetentionMs ?? DEFAULT_RETENTION_MS;
    // A cluster's own receipts are in the same store, and are kept for the default time.
    const ownMs = this.retentionMs === Infinity ? 0 : this.retentionMs;
    this.clock = new ExpiryClock(env.clock, Math.max(ownMs, DEFAULT_RETENTION_MS));
    this.expire();
  }

  /** No id that was accepted since this time has been forgotten. */
  get since(): number {
    const now = wallTime(this.context.deps.env.clock);
    return Math.max(0, Math.max(now, this.furthest) - this.retentionMs);
  }

  /** A batch is closing. After a step back, the store must not take its receipts for expired. */
  closing(): void {
    const now = this.clock.now();
    if (this.cancel !== undefined && now + this.retentionMs <= this.expiredTo) this.expire();
  }

  stop(): void {
    this.cancel?.();
    this.cancel = undefined;
  }

  private expire(): void {
    const { writer, deps } = this.context;
    const everyMs = Math.min(EXPIRE_EVERY_MS, Math.max(10, this.retentionMs));
    this.expiredTo = this.clock.now();
    this.furthest = Math.max(this.furthest, this.expiredTo);
    // If it fails, ids are only remembered for longer.
    writer.store.expire(this.expiredTo).catch(() => {});
    this.cancel?.();
    this.cancel = inBackground(deps.env.clock, everyMs, () => this.expire());
  }
}
