import type { PostlaneError } from '../../../mailboxes/errors.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import { damageTo, unpackStored } from '../damage.ts';
import { isJobId, isNumbered, isRetryId, numberedId, senderOf, seqOf } from '../ids.ts';
import { NO_BYTES } from '../protocol.ts';
import { type CoordinatorContext, type Receipt, wallTime } from './dependencies.ts';
import { isMark, type MarkFields, nameOf, parse, RECEIPTS, type ReceiptFields } from './format.ts';
import type { StoredReply } from './output-gate.ts';

/** Of a delete, resend or discard. Only that there is one counts: it keeps out a repeat. */
export const CARRIED_OUT: Receipt = { status: 'queued', fingerprint: 0, value: NO_BYTES };

export const DEFAULT_RETENTION_MS = 24 * 3_600_000;
/** How many of one numbered sender's latest replies are kept. */
const KEPT_REPLIES = 1024;
const MAX_CACHED_MARKS = 4096;

export const senderMark = (id: string): string => `h${senderOf(id)}`;
export const outboxMark = (outbox: string): string => `o${outbox}`;

/**
 * One actor's ids: a receipt for each message, and a mark for each sender that counts. What was
 * written lately is answered from memory, and the rest has to be fetched before it is looked at.
 */
export class DedupTable {
  /** Those who asked again for a message that is still queued, by id. */
  readonly askers = new Map<string, StoredReply[]>();
  private readonly context: CoordinatorContext;
  private readonly address: string;
  private recent = new Map<string, Receipt>();
  private readonly marks = new Map<string, number>();
  /** The keys that have changed since the last batch closed. */
  private readonly changed = new Set<string>();
  /** While this is set nothing leaves `recent`, which is newer than anything fetched. */
  private fetched: Map<string, Receipt | undefined> | undefined = undefined;

  constructor(context: CoordinatorContext, address: string) {
    this.context = context;
    this.address = address;
  }

  /** Adds to `keys` what must be fetched before `id` is looked at. */
  addMissing(id: string, keys: Set<string>): void {
    if (isRetryId(id) || isJobId(id)) return;
    if (isNumbered(id)) {
      const mark = senderMark(id);
      if (!this.knows(mark)) keys.add(mark);
      else if (seqOf(id) > this.mark(mark)) return;
    }
    if (!this.knows(id)) keys.add(id);
  }

  /** Makes `keys` known until `endFetch`, but for those that it resolves to, which are damaged. */
  async fetch(keys: Iterable<string>): Promise<Map<string, PostlaneError>> {
    const damaged = new Map<string, PostlaneError>();
    const fetched = new Map<string, Receipt | undefined>();
    this.fetched = fetched;
    await Promise.all(
      Array.from(keys, (key) =>
        this.read(key, fetched).catch((error) => {
          if (!isDamage(error)) throw error;
          const outcome = "Only calls that need that id, or that sender's count, are refused.";
          damaged.set(key, damageTo(this.address, error, outcome));
        }),
      ),
    );
    return damaged;
  }

  endFetch(): void {
    this.fetched = undefined;
  }

  get(id: string): Receipt | undefined {
    if (isRetryId(id)) return this.context.deps.retries?.get(id);
    return this.recent.get(id) ?? this.fetched?.get(id);
  }

  mark(key: string): number {
    return this.marks.get(key) ?? 0;
  }

  setMark(key: string, seq: number): void {
    this.marks.set(key, seq);
    this.changed.add(key);
  }

  set(id: string, receipt: Receipt): void {
    if (isRetryId(id)) {
      this.context.deps.retries?.set(this.address, id, receipt);
      return;
    }
    this.recent.set(id, receipt);
    this.changed.add(id);
    if (receipt.status === 'queued' || !isNumbered(id) || seqOf(id) <= KEPT_REPLIES) return;
    const oldest = numberedId(senderOf(id), seqOf(id) - KEPT_REPLIES);
    this.recent.delete(oldest);
    this.changed.delete(oldest);
    this.context.writer.delete(this.address, RECEIPTS, oldest);
  }

  /** The batch is closing, so every earlier one is durable. */
  flush(): void {
    const { address, changed, marks, recent } = this;
    const { records, deps } = this.context;
    const retentionMs = deps.options.idRetentionMs ?? DEFAULT_RETENTION_MS;
    const now = wallTime(deps.env.clock);
    const kept = this.fetched ? recent : new Map<string, Receipt>();
    for (const key of changed) {
      const receipt = recent.get(key);
      if (receipt === undefined) records.put(address, RECEIPTS, key, this.mark(key), NO_BYTES);
      else {
        const { status, fingerprint, value } = receipt;
        const fields: ReceiptFields = [status, fingerprint];
        const expiresAt = status === 'queued' || retentionMs === Infinity ? 0 : now + retentionMs;
        records.put(address, RECEIPTS, key, fields, value, expiresAt);
        kept.set(key, receipt);
      }
    }
    this.recent = kept;
    if (marks.size > MAX_CACHED_MARKS && !this.fetched) {
      for (const key of marks.keys()) if (!changed.has(key)) marks.delete(key);
    }
    changed.clear();
  }

  private async read(key: string, fetched: Map<string, Receipt | undefined>): Promise<void> {
    const { writer, deps } = this.context;
    const record = await writer.get(this.address, RECEIPTS, key);
    if (isMark(key)) {
      if (this.marks.has(key)) return;
      this.marks.set(key, record ? parse<MarkFields>(RECEIPTS, key, record)[0] : 0);
    } else if (record === undefined) fetched.set(key, undefined);
    else {
      const [[status, fingerprint], value] = parse<ReceiptFields>(RECEIPTS, key, record);
      // Here, where a failure can still be given to the caller.
      if (status !== 'queued') unpackStored(deps.storedSerializer, value, nameOf(RECEIPTS, key));
      fetched.set(key, { status, fingerprint, value });
    }
  }

  private knows(key: string): boolean {
    if (isMark(key) ? this.marks.has(key) : this.recent.has(key) || this.fetched?.has(key))
      return true;
    return this.context.writer.lacks(this.address, RECEIPTS, key);
  }
}
