import { isDamage } from '../../mailboxes/recoverable/damage.ts';
import type { Entry, StoreReader } from '../../mailboxes/recoverable/store.ts';
import { Decoder } from '../../transports/codec/index.ts';
import { bareName } from '../messaging/headers.ts';
import * as records from '../persistence/coordinator/format.ts';
import { undecodable } from '../persistence/damage.ts';
import { digest, isJobId, isNumbered, isRuntimeId, senderOf, seqOf } from '../persistence/ids.ts';
import { StoredRef } from './json.ts';

/** A stored record with its fields named and its values decoded. */
interface Description {
  readonly kind: string;
  readonly [field: string]: unknown;
}

const decoder = new Decoder({
  extension: { toWire: () => undefined, fromWire: (locator) => new StoredRef(locator) },
});

const decode = (bytes: Uint8Array): unknown =>
  bytes.length === 0 ? undefined : decoder.decode(bytes);
const dateOf = (ms: number): string => new Date(ms).toJSON();

/** An id as its user wrote it, or as the runtime made it. */
function idOf(id: string | undefined): unknown {
  if (id === undefined || isRuntimeId(id) || isJobId(id)) return id;
  return isNumbered(id) ? { sender: senderOf(id), seq: seqOf(id) } : id.slice(1);
}

/** For bookkeeping, which means little to anyone but the runtime. */
const internal = ({ key }: Entry, fields: unknown): Description => ({
  kind: 'internal',
  key,
  fields,
});

type Describer = (entry: Entry, fields: unknown, body: Uint8Array) => Description;

const DESCRIBERS: Record<number, Describer> = {
  [records.CORE](entry, fields, bytes) {
    if (entry.key === records.STATE)
      return { kind: 'state', version: fields, value: decode(bytes) };
    return entry.key === records.SPAWNED
      ? { kind: 'args', value: decode(bytes) }
      : internal(entry, fields);
  },
  [records.MAIL](_, fields, payload) {
    const [name, stamp, id] = fields as records.MailFields;
    return { kind: 'mail', name, messageId: digest(stamp), id: idOf(id), value: decode(payload) };
  },
  [records.TABLE]({ key }, _, bytes) {
    const text = String(key).slice(1);
    const own = String(key)[0] === 's' ? text : decode(Buffer.from(text, 'latin1'));
    return { kind: 'row', key: own, value: decode(bytes) };
  },
  [records.TIMERS]({ key }, fields, payload) {
    const [name, , dueAt, everyMs] = fields as records.TimerFields;
    return { kind: 'timer', key, name, dueAt: dateOf(dueAt), everyMs, value: decode(payload) };
  },
  [records.RECEIPTS](entry, fields, bytes) {
    if (typeof fields === 'number') return internal(entry, fields);
    const [status] = fields as records.ReceiptFields;
    const id = idOf(entry.key as string);
    const expiresAt = entry.expiresAt > 0 ? dateOf(entry.expiresAt) : undefined;
    return { kind: 'outcome', id, status, expiresAt, value: decode(bytes) };
  },
  [records.FAILURES]({ key }, fields, payload) {
    const [name, , failedAt, error] = fields as records.FailureFields;
    const failure = { name, messageId: key, failedAt: dateOf(failedAt), error: decode(error) };
    return { kind: 'failure', ...failure, value: decode(payload) };
  },
  [records.OUTBOX](_, fields, payload) {
    const [name, stamp, id, to, node] = fields as records.OutboxFields;
    return {
      kind: 'outbox',
      to,
      node,
      name,
      messageId: digest(stamp),
      id: idOf(id),
      value: decode(payload),
    };
  },
};

function describe(space: number, entry: Entry): Description {
  try {
    const [fields, body] = records.parse(space, entry.key, entry.value);
    const record = (DESCRIBERS[space] ?? internal)(entry, fields, body);
    return typeof record.name === 'string' ? { ...record, name: bareName(record.name) } : record;
  } catch (error) {
    throw isDamage(error) ? error : undecodable(records.nameOf(space, entry.key), error);
  }
}

export const describeSpace = (
  reader: StoreReader,
  address: string,
  space: number,
  onDamage: records.OnDamage,
): AsyncGenerator<Description> =>
  records.soundRecords(reader, address, space, (entry) => describe(space, entry), onDamage);

/** In order, the actors with anything in `space`, or in any. */
export async function addressesIn(reader: StoreReader, space?: number): Promise<string[]> {
  const pages: string[][] = [];
  for await (const page of reader.owners(space)) pages.push(page);
  return pages.flat().sort();
}
