import { PostlaneError } from '../../mailboxes/errors.ts';
import { GroupCommit } from '../../mailboxes/recoverable/group-commit.ts';
import {
  type Entry,
  SPACES,
  type Store,
  type StoreReader,
} from '../../mailboxes/recoverable/store.ts';
import { Encoder } from '../../transports/codec/index.ts';
import { DEFAULT_RETENTION_MS, senderMark } from '../persistence/coordinator/deduplication.ts';
import * as record from '../persistence/coordinator/format.ts';
import { fingerprint, isJobId, isNumbered, isRetryId, seqOf } from '../persistence/ids.ts';
import { NO_BYTES } from '../persistence/protocol.ts';
import { addressesIn, describeSpace } from './stored-records.ts';

/** More parcels than lost commits can have numbered. */
const LOST_PARCELS = 2 ** 32;

export interface Undecodable {
  readonly address: string;
  readonly space: number;
  readonly key: Entry['key'];
}

/** The records whose checksum is right and whose bytes are not. A later layout is not damage. */
export async function findUndecodable(reader: StoreReader): Promise<Undecodable[]> {
  const found: Undecodable[] = [];
  for (let space = 0; space < SPACES; space++) {
    for (const address of await addressesIn(reader, space)) {
      const note = (key: Entry['key'], { code }: PostlaneError): unknown =>
        code === 'STORE_CORRUPT' && found.push({ address, space, key });
      for await (const _ of describeSpace(reader, address, space, note));
    }
  }
  return found;
}

/** Removes `undecodable` from a salvaged store, and makes what is left agree with itself. */
export async function repair(store: Store, undecodable: readonly Undecodable[]): Promise<void> {
  const writer = new GroupCommit(store);
  const records = new record.RecordWriter(writer);
  for (const { address, space, key } of undecodable) writer.delete(address, space, key);
  await writer.sync();
  for (const address of await addressesIn(store)) {
    try {
      await repairIds(writer, records, address);
      await skipLostParcels(store, records, address);
    } catch (error) {
      if (!(error instanceof PostlaneError && error.code === 'STORE_FORMAT')) throw error;
    }
    if (writer.congested) await writer.sync();
  }
  await writer.sync();
}

/** A waiting message has a receipt and the other way round, and a sender's mark covers its ids. */
async function repairIds(
  writer: GroupCommit,
  records: record.RecordWriter,
  address: string,
): Promise<void> {
  const { MAIL, RECEIPTS } = record;
  const waiting = new Map<string, number>();
  const [marks, highest] = [new Map<string, number>(), new Map<string, number>()];
  const count = (id: string): unknown =>
    isNumbered(id) &&
    highest.set(senderMark(id), Math.max(seqOf(id), highest.get(senderMark(id)) ?? 0));
  for await (const page of record.pagesOf(writer.store, address, MAIL)) {
    for (const { key, value } of page) {
      const [[name, , id], payload] = record.parse<record.MailFields>(MAIL, key, value);
      if (id && !isJobId(id) && !isRetryId(id)) waiting.set(id, fingerprint(name, payload));
    }
  }
  for await (const page of record.pagesOf(writer.store, address, RECEIPTS)) {
    for (const { key, value } of page) {
      const id = key as string;
      const [fields] = record.parse(RECEIPTS, id, value);
      if (record.isMark(id)) {
        marks.set(id, fields as record.MarkFields);
        continue;
      }
      const [status, print] = fields as record.ReceiptFields;
      count(id);
      if (waiting.delete(id) || status !== 'queued') continue;
      // Its message is lost. A number cannot be used again, so its sender has to be told.
      if (!isNumbered(id)) writer.delete(address, RECEIPTS, id);
      else {
        const expiresAt = Date.now() + DEFAULT_RETENTION_MS;
        records.put(address, RECEIPTS, id, ['failed', print], lostMessage(), expiresAt);
      }
    }
  }
  for (const [id, print] of waiting) {
    count(id);
    records.put(address, RECEIPTS, id, ['queued', print], NO_BYTES);
  }
  for (const [mark, seq] of highest) {
    if (seq > (marks.get(mark) ?? 0)) records.put(address, RECEIPTS, mark, seq, NO_BYTES);
  }
}

function lostMessage(): Uint8Array {
  const text = 'The message was lost when the store was damaged. Send it again with a new id.';
  return new Encoder().encode(new PostlaneError('STORE_CORRUPT', text), 'error');
}

/** Receivers drop a number that they have seen, and may have seen some that the sender has lost. */
async function skipLostParcels(
  store: Store,
  records: record.RecordWriter,
  address: string,
): Promise<void> {
  const { CORE, SENT } = record;
  const sent = await store.get(address, CORE, SENT);
  if (sent === undefined) return;
  const [[name, lastSeq]] = record.parse<record.SentFields>(CORE, SENT, sent);
  records.put(address, CORE, SENT, [name, lastSeq + LOST_PARCELS], NO_BYTES);
}
