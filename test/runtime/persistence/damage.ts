import { defineActor } from 'postlane';
import { Batch } from '../../../dist/mailboxes/recoverable/batch.js';
import { Encoder } from '../../../dist/transports/codec/index.js';

export const Shelf: any = defineActor({
  name: 'Shelf',
  state: () => ({ seen: [] as unknown[] }),
  table: () => new Map([['seed', 'first']]),
  readOnly: ['seen', 'rows'],
  on: {
    note(value: unknown) {
      return this.state.seen.push(value);
    },
    seen() {
      return this.state.seen;
    },
    rows() {
      return Object.fromEntries(this.table);
    },
    relay({ to, value }: any) {
      to.send('note', value, { id: value });
    },
  },
});

export type Stored = readonly [
  space: number,
  key: string | number,
  fields: unknown,
  body?: unknown,
];

const encode = (value: unknown) => new Encoder().encode(value, 'test');

export const mail = (seq: number, value: string, id?: string): Stored => [
  1,
  seq,
  ['note', `stamp ${seq}`, id, false, '', -1],
  value,
];
export const parcel = (seq: number, value: string): Stored => [
  6,
  seq,
  ['note', `parcel ${seq}`, undefined, 'Shelf/sound', undefined, undefined],
  value,
];
export const failure = (key: string): Stored => [5, key, ['note', key, 1, encode('thrown')], key];

/** One record of each kind, as docs/stored-records.md lays them out. */
export const KINDS = {
  spawn: [0, 0, [0, 10], 'arguments'],
  state: [0, 1, 1, { seen: ['stored'] }],
  outbox: [0, 2, ['an outbox', 3]],
  crashes: [0, 3, ['a stamp', 1, 0]],
  job: [0, 'a job', [0, 4]],
  mail: mail(1, 'mail'),
  row: [2, 'skey', undefined, 'value'],
  timer: [3, 'a timer', ['note', 'a stamp', 1, undefined], 'tick'],
  parcel: parcel(2, 'parcel'),
  receipt: [4, 'san id', ['done', 0], 'reply'],
  mark: [4, 'ha sender', 7],
  failure: failure('broken'),
} satisfies Record<string, Stored>;

export function bytesOf([, , fields, ...body]: Stored): Buffer {
  return Buffer.concat([Uint8Array.of(1), encode(fields), ...body.map(encode)]);
}

/** Puts records of one actor in a store. Each may be followed by bytes to put in its place. */
export async function write(store: any, address: string, ...items: (Stored | [Stored, Buffer])[]) {
  const batch = new Batch();
  for (const item of items) {
    const [record, bytes] = Array.isArray(item[0]) ? (item as [Stored, Buffer]) : [item as Stored];
    batch.put(address, record[0], record[1], bytes ?? bytesOf(record));
  }
  await store.commit(batch);
}

export const cutShort = (record: Stored): [Stored, Buffer] => [
  record,
  bytesOf(record).subarray(0, -1),
];
export const withoutFields = (record: Stored): [Stored, Buffer] => [record, Buffer.of(1)];
