import { randomBytes } from 'node:crypto';
import type { PostlaneError } from '../../mailboxes/errors.ts';
import { pages } from '../../mailboxes/recoverable/copy.ts';
import type { GroupCommit } from '../../mailboxes/recoverable/group-commit.ts';
import { COMMON_OWNER } from '../../mailboxes/recoverable/postgres/rows.ts';
import { Decoder, Encoder } from '../../transports/codec/index.ts';
import { realClock } from '../messaging/clock.ts';
import type { Receipt, RetryReceipts } from '../persistence/coordinator/dependencies.ts';
import { undecodable } from '../persistence/damage.ts';
import { ExpiryClock } from '../persistence/expiry-clock.ts';
import { BatchReader, BatchWriter, type RecordBatch, renewed } from './record-batch.ts';

/** How long a receipt is kept for a caller that never says that it is done. */
export const RETRY_RETENTION_MS = 24 * 3_600_000;
const RECORD_BYTES = 2 ** 20;
/** About what a line takes, apart from its address and its value. */
const ENTRY_BYTES = 48;

/** One stored batch, with the receipts that changed in one batch. The schema's version covers it. */
interface ReceiptRecord {
  readonly key: string;
  /** How many of its receipts may still be asked for. */
  open: number;
}

interface RetryEntry {
  readonly id: string;
  readonly address: string;
  receipt: Receipt;
  expiresAt: number;
  /** Where it was last stored, if this node stored it. */
  record: ReceiptRecord | undefined;
  isChanged: boolean;
}

/**
 * The receipts of the calls that have no id of their user's. Each is wanted only until its caller
 * has had the answer, so all are held in memory, and a batch stores its own together in one value.
 * A node that gains shards reads what every node has stored, which is about one call for each in
 * flight. That saves a row written, read and deleted for each call.
 */
export class RetryDedupTable implements RetryReceipts {
  private entries = new Map<string, RetryEntry>();
  private changed: RetryEntry[] = [];
  private spent: ReceiptRecord[] = [];
  private readonly run = randomBytes(9).toString('base64url');
  private records = 0;
  private readonly clock = new ExpiryClock(realClock, RETRY_RETENTION_MS);
  private readonly encoder = new Encoder();
  private readonly decoder = new Decoder();

  get(id: string): Receipt | undefined {
    return this.entries.get(id)?.receipt;
  }

  set(address: string, id: string, receipt: Receipt): void {
    let entry = this.entries.get(id);
    if (entry !== undefined) entry.receipt = receipt;
    else {
      // The turn of a `tell` can end after its caller is done with it.
      if (receipt.status !== 'queued') return;
      const expiresAt = Date.now() + RETRY_RETENTION_MS;
      entry = { id, address, receipt, expiresAt, record: undefined, isChanged: false };
      this.entries.set(id, entry);
    }
    if (!entry.isChanged) this.changed.push(entry);
    entry.isChanged = true;
  }

  /** The caller will not send that call again. */
  forget(id: string): void {
    const entry = this.entries.get(id);
    if (entry === undefined) return;
    this.entries.delete(id);
    entry.isChanged = false;
    this.unpin(entry);
  }

  flush(writer: GroupCommit): void {
    if (this.changed.length === 0) return;
    const changed = this.changed.filter(({ isChanged }) => isChanged);
    this.changed = [];
    // It must have seen the time that these receipts are dated by.
    this.clock.now();
    for (let start = 0; start < changed.length; ) start = this.write(writer, changed, start);
    this.tidy(writer);
    this.entries = renewed(this.entries, changed.length);
  }

  /** Deletes the sheets that nobody needs. It can wait for a batch that is committed anyway. */
  tidy(writer: GroupCommit): void {
    for (const { key } of this.spent) writer.delete(COMMON_OWNER, 0, key);
    this.spent = [];
  }

  /** Reads the receipts of actors that this node has just gained. Their last owner writes no more. */
  async adopt(
    writer: GroupCommit,
    isNew: (address: string) => boolean,
    onDamage: (error: PostlaneError) => void,
  ): Promise<void> {
    for await (const page of pages(writer, COMMON_OWNER, 0, (_, error) => onDamage(error))) {
      for (const { value, expiresAt } of page) {
        try {
          this.read(value, expiresAt, isNew);
        } catch (cause) {
          onDamage(undecodable("a record of the cluster's receipts", cause));
        }
      }
    }
  }

  /** Forgets these actors' receipts, and leaves their sheets in the store for the next owner. */
  release(isLeaving: (address: string) => boolean): void {
    for (const entry of this.entries.values()) {
      if (!isLeaving(entry.address)) continue;
      this.entries.delete(entry.id);
      entry.isChanged = false;
    }
  }

  /** After a fence. A sheet that seemed spent may be needed, as what replaced it was not stored. */
  clear(): void {
    this.entries.clear();
    this.changed = [];
    this.spent = [];
  }

  /** Forgets receipts whose callers have gone. The oldest come first, near enough. */
  expire(): void {
    const now = this.clock.now();
    for (const { id, expiresAt } of this.entries.values()) {
      if (expiresAt > now) return;
      this.forget(id);
    }
  }

  private read(record: Uint8Array, expiresAt: number, isNew: (address: string) => boolean): void {
    const reader = new BatchReader(this.decoder.decode(record) as RecordBatch);
    while (reader.hasMore) {
      const [id, address] = [reader.text(), reader.text()];
      const receipt: Receipt = {
        status: reader.next(),
        fingerprint: reader.next(),
        value: reader.bytes(),
      };
      if (!isNew(address) || (receipt.status === 'queued' && this.entries.has(id))) continue;
      this.entries.set(id, {
        id,
        address,
        receipt,
        expiresAt,
        record: undefined,
        isChanged: false,
      });
    }
  }

  /** Stores as many lines from `start` on as fill a sheet, and returns where it stopped. */
  private write(writer: GroupCommit, entries: readonly RetryEntry[], start: number): number {
    const expiresAt = Date.now() + RETRY_RETENTION_MS;
    const record: ReceiptRecord = { key: this.run + ++this.records, open: 0 };
    const batch = new BatchWriter();
    let at = start;
    for (let bytes = 0; at < entries.length; at++) {
      const entry = entries[at];
      const { status, fingerprint, value } = entry.receipt;
      bytes += ENTRY_BYTES + entry.address.length + value.length;
      if (bytes > RECORD_BYTES && at > start) break;
      batch.fields.push(entry.id, entry.address, status, fingerprint);
      batch.addBytes(value);
      this.unpin(entry);
      entry.record = record;
      entry.isChanged = false;
      record.open++;
    }
    const bytes = this.encoder.encode(batch.finish(), 'receipts');
    writer.put(COMMON_OWNER, 0, record.key, bytes, 0, bytes.length, expiresAt);
    return at;
  }

  private unpin({ record }: RetryEntry): void {
    if (record !== undefined && --record.open === 0) this.spent.push(record);
  }
}
