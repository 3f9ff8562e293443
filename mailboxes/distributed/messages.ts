import { PostlaneError } from '../errors.ts';
import { show } from '../validation.ts';
import { type Block, holdsRecords } from './blocks.ts';

type Check<T> = (value: unknown) => value is T;
type Fields = Readonly<Record<string, Check<unknown>>>;
type Checked<F> = { readonly [K in keyof F]: F[K] extends Check<infer T> ? T : never };

export const MAX_ID_LENGTH = 1024;

const count = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0;
const flag = (value: unknown): value is boolean => typeof value === 'boolean';
const id = (value: unknown): value is string =>
  typeof value === 'string' && value.length <= MAX_ID_LENGTH;
const listOf =
  <T>(check: Check<T>): Check<readonly T[]> =>
  (value): value is T[] =>
    Array.isArray(value) && value.findIndex((each) => !check(each)) < 0;
const shaped =
  <F extends Fields>(fields: F): Check<Checked<F>> =>
  (value): value is Checked<F> =>
    typeof value === 'object' && value !== null && badFieldOf(value, fields) === undefined;

const bytes = (value: unknown): value is Uint8Array => value instanceof Uint8Array;
const blockShape = shaped({ first: count, count, timestamp: count, bytes });
const blocks = listOf(
  (value): value is Block =>
    blockShape(value) && value.count > 0 && holdsRecords(value.bytes, value.count),
);
const marks = listOf(shaped({ producer: id, mark: count }));
const streams = listOf(shaped({ producer: id, mark: count, end: count }));

/** Every message, by who receives it. Those of the lanes come before those of `quorum`. */
const FIELDS = {
  consumer: {
    join: { queue: id, producer: id, run: id, first: count },
    operate: { queue: id, producer: id, operations: listOf(count) },
    fetched: { queue: id, producer: id, blocks, nextTimestamp: count },
    leave: { queue: id, producer: id },
    opened: { queue: id, consumer: id, epoch: count, streams },
    fenced: { queue: id, consumer: id, epoch: count },
    notice: { queue: id, consumer: id, producer: id, end: count },
    found: { queue: id, consumer: id, call: count, blocks, mark: count, end: count },
    declined: { queue: id, consumer: id },
    marked: { queue: id, consumer: id, call: count },
  },
  producer: {
    joined: {
      producer: id,
      rank: count,
      start: count,
      first: count,
      last: count,
      drawn: count,
      hasTree: flag,
    },
    results: { producer: id, values: listOf(count) },
    fetch: { producer: id, from: count, to: count, maxBytes: count, atLeastOne: flag },
    free: { producer: id, first: count },
    dismiss: { producer: id, isCrowded: flag, isSettled: flag },
    retry: { producer: id },
    stored: { producer: id, call: count },
  },
  replica: {
    store: { queue: id, producer: id, call: count, blocks, capacity: count, capacityBytes: count },
    open: { queue: id, consumer: id, epoch: count },
    read: {
      queue: id,
      consumer: id,
      epoch: count,
      call: count,
      producer: id,
      from: count,
      maxBytes: count,
    },
    mark: { queue: id, consumer: id, call: count, marks },
    discard: { queue: id, consumer: id },
  },
} as const;

export type Role = keyof typeof FIELDS;

/** The messages that `R` receives. */
export type MessageTo<R extends Role> = {
  [K in keyof (typeof FIELDS)[R]]: { readonly kind: K } & Checked<(typeof FIELDS)[R][K]>;
}[keyof (typeof FIELDS)[R]];

/** Plain data: objects, arrays, strings, numbers, booleans and `Uint8Array`s. */
export type Message = MessageTo<'consumer'> | MessageTo<'producer'> | MessageTo<'replica'>;
export type MessageOf<K extends Message['kind']> = Extract<Message, { kind: K }>;

const KINDS = new Map<unknown, { role: Role; fields: Fields }>(
  Object.entries(FIELDS).flatMap(([role, kinds]) =>
    Object.entries(kinds).map(([kind, fields]) => [kind, { role: role as Role, fields }] as const),
  ),
);

export const refusal = (problem: string): PostlaneError =>
  new PostlaneError('PROTOCOL_ERROR', `A distributed queue refused ${problem}.`);

export const isFor = <R extends Role>(
  role: R,
  message: Message,
): message is Message & MessageTo<R> => KINDS.get(message.kind)?.role === role;

/** Throws `PROTOCOL_ERROR` unless `value` is a well-formed message. */
export function checkMessage(value: unknown): asserts value is Message {
  const kind = (value as Message | null | undefined)?.kind;
  const known = KINDS.get(kind);
  if (!known) throw refusal(`a message of kind ${show(kind)}`);
  const bad = badFieldOf(value as object, known.fields);
  if (bad) throw refusal(`a ${show(kind)} message with a bad ${bad}`);
}

function badFieldOf(value: object, fields: Fields): string | undefined {
  for (const name in fields) {
    if (!fields[name]((value as Record<string, unknown>)[name])) return name;
  }
  return undefined;
}
