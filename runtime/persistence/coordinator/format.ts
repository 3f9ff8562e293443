import { PostlaneError } from '../../../mailboxes/errors.ts';
import { type Memory, memoryOf } from '../../../mailboxes/memory.ts';
import { pages } from '../../../mailboxes/recoverable/copy.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { GroupCommit } from '../../../mailboxes/recoverable/group-commit.ts';
import type { Entry, Key, StoreReader } from '../../../mailboxes/recoverable/store.ts';
import { show } from '../../../mailboxes/validation.ts';
import { Decoder, Encoder } from '../../../transports/codec/index.ts';
import { undecodable } from '../damage.ts';

// The layout of all that the coordinator stores. docs/stored-records.md describes it for readers.

/** The first byte of every record. */
const LAYOUT_VERSION = 1;

// An owner is an actor's address. These are its spaces.
export const CORE = 0;
export const MAIL = 1;
export const TABLE = 2;
export const TIMERS = 3;
export const RECEIPTS = 4;
export const FAILURES = 5;
export const OUTBOX = 6;

// The numeric keys in CORE. A string key is a job's name, and its fields are its merged `Ranges`.
export const SPAWNED = 0;
export const STATE = 1;
export const SENT = 2;
export const CRASH_MARK = 3;

// The fields of each kind of record. The bytes that follow them are named in the comment.
/** The arguments. */
export type SpawnedFields = [thread: number, capacity: number];
/** The state. */
export type StateFields = number;
export type SentFields = [outbox: string, lastSeq: number];
export type CrashMarkFields = [stamp: string, crashes: number, poisonDetector: number];
/** The payload. `run` and `thread` say whose room the message holds. */
export type MailFields = [
  name: string,
  stamp: string,
  id: string | undefined,
  needsSpawn: boolean,
  run: string,
  thread: number,
];
/** The payload. */
export type TimerFields = [name: string, stamp: string, dueAt: number, everyMs: number | undefined];
/** The reply or the error. */
export type ReceiptFields = [status: 'queued' | 'done' | 'failed', fingerprint: number];
/** The highest number accepted from one sender or outbox. */
export type MarkFields = number;
/** The payload. */
export type FailureFields = [name: string, stamp: string, failedAt: number, error: Uint8Array];
/** The payload. */
export type OutboxFields = [
  name: string,
  stamp: string,
  id: string | undefined,
  address: string,
  node: string | undefined,
  capacity: number | undefined,
];

const SCRATCH_BYTES = 64 * 1024;

let decoder: Decoder | undefined;

type Check = (field: unknown) => boolean;
const text: Check = (field) => typeof field === 'string';
const number: Check = (field) => typeof field === 'number';
const flag: Check = (field) => typeof field === 'boolean';
const bytes: Check = (field) => field instanceof Uint8Array;
const status: Check = (field) => field === 'queued' || field === 'done' || field === 'failed';
const nothing: Check = (field) => field === undefined;
const optional =
  (check: Check): Check =>
  (field) =>
    field === undefined || check(field);
const tuple =
  (...checks: Check[]): Check =>
  (fields) =>
    Array.isArray(fields) && checks.every((check, i) => check(fields[i]));
const ranges: Check = (fields) => Array.isArray(fields) && fields.every(number);

const CORE_CHECKS: Record<number, Check> = {
  [SPAWNED]: tuple(number, number),
  [STATE]: number,
  [SENT]: tuple(text, number),
  [CRASH_MARK]: tuple(text, number, number),
};
const CHECKS: Record<number, Check> = {
  [MAIL]: tuple(text, text, optional(text), flag, text, number),
  [TABLE]: nothing,
  [TIMERS]: tuple(text, text, number, optional(number)),
  [RECEIPTS]: tuple(status, number),
  [FAILURES]: tuple(text, text, number, bytes),
  [OUTBOX]: tuple(text, text, optional(text), text, optional(text), optional(number)),
};

/** A mark's key has a first message that no id has. */
export const isMark = (key: string): boolean => key[0] === 'h' || key[0] === 'o';

function checkFor(space: number, key: Key): Check | undefined {
  if (space === CORE) return typeof key === 'string' ? ranges : CORE_CHECKS[key];
  return space === RECEIPTS && isMark(key as string) ? number : CHECKS[space];
}

/** A record's fields, and a copy of the bytes after them. Throws what `isDamage` accepts. */
export function parse<Fields>(
  space: number,
  key: Key,
  record: Uint8Array,
): [fields: Fields, bytes: Uint8Array] {
  if (record.length === 0) throw undecodable(nameOf(space, key));
  if (record[0] !== LAYOUT_VERSION) {
    throw new PostlaneError(
      'STORE_FORMAT',
      `The store has a record of layout version ${record[0]}, and this release reads version ${LAYOUT_VERSION}. Open it with the release that wrote it, or a later one.`,
    );
  }
  decoder ??= new Decoder();
  let fields: Fields;
  try {
    fields = decoder.read(memoryOf(record), 1, record.length) as Fields;
  } catch (cause) {
    throw undecodable(nameOf(space, key), cause);
  }
  if (checkFor(space, key)?.(fields) === false) throw undecodable(nameOf(space, key));
  return [fields, new Uint8Array(record.subarray(decoder.end))];
}

export const nameOf = (space: number, key: Key): string =>
  `the record with key ${show(key)} in space ${space}`;

/** Every entry in one of an owner's spaces, a page at a time. An empty space costs no read. */
export async function* pagesOf(
  reader: Pick<StoreReader, 'scan' | 'lacks'>,
  owner: string,
  space: number,
): AsyncGenerator<Entry[]> {
  if (!reader.lacks(owner, space)) yield* pages(reader, owner, space);
}

export type OnDamage = (key: Key, error: PostlaneError) => void;

/** What `read` makes of each entry of a space. Those that are damaged go to `onDamage` instead. */
export async function* soundRecords<T>(
  reader: Pick<StoreReader, 'scan' | 'lacks'>,
  owner: string,
  space: number,
  read: (entry: Entry) => T,
  onDamage: OnDamage,
): AsyncGenerator<T> {
  if (reader.lacks(owner, space)) return;
  for await (const page of pages(reader, owner, space, onDamage)) {
    for (const entry of page) {
      let record: T;
      try {
        record = read(entry);
      } catch (error) {
        if (!isDamage(error)) throw error;
        onDamage(entry.key, error);
        continue;
      }
      yield record;
    }
  }
}

/** Puts records in the open batch. */
export class RecordWriter {
  private readonly writer: GroupCommit;
  private readonly encoder = new Encoder();
  private readonly scratch: Memory = memoryOf(new Uint8Array(SCRATCH_BYTES));

  constructor(writer: GroupCommit) {
    this.writer = writer;
  }

  put<Fields>(
    owner: string,
    space: number,
    key: Key,
    fields: Fields,
    bytes: Uint8Array,
    expiresAt = 0,
  ): void {
    const { scratch, encoder } = this;
    let record = scratch.bytes;
    let end = encoder.write(fields, scratch, 1, SCRATCH_BYTES, 'record');
    if (end < 0 || end + bytes.length > SCRATCH_BYTES) {
      const head = encoder.encode(fields, 'record');
      end = 1 + head.length;
      record = Buffer.allocUnsafe(end + bytes.length);
      record.set(head, 1);
    }
    record[0] = LAYOUT_VERSION;
    record.set(bytes, end);
    this.writer.put(owner, space, key, record, 0, end + bytes.length, expiresAt);
  }
}
