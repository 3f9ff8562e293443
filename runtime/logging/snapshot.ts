import { types } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import { PostlaneError } from '../../mailboxes/errors.ts';

// Copies what is logged, so that pino makes of the copy what it would have made of the original.
// Unlike the codec it refuses nothing: cycles stay, functions go, and an instance of a class
// becomes an object that answers as the instance did.

type Fields = Record<string, unknown>;

/** What a structured clone of `copy` would lack. */
interface Instance {
  readonly copy: Fields;
  readonly className: string;
  /** Its place in `ERRORS`, or -1. */
  readonly base: number;
  /** Properties that are not enumerable. */
  readonly hidden: Fields;
  /** What its `METHODS` returned. */
  readonly results: Fields;
}

const ERRORS = [
  PostlaneError,
  AggregateError,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
  Error,
];
const ERROR_FIELDS = ['name', 'message', 'stack', 'cause', 'errors', 'code'];
/** Those that pino and its standard serializers call. */
const METHODS = ['toJSON', 'toString', 'getHeaders'];
const MAX_OBJECTS = 100_000;

const isObject = (value: unknown): value is Fields => typeof value === 'object' && value !== null;

function define(target: object, key: string, value: unknown, enumerable: boolean): void {
  if (enumerable && !(key in target)) (target as Fields)[key] = value;
  else
    Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}

function attempt(read: () => unknown): unknown {
  try {
    return read();
  } catch {
    return '[Unreadable]';
  }
}

/** `serialized` names the fields of the first value that a serializer will read. */
export function takeSnapshot(values: unknown[], serialized: readonly string[] = []): Uint8Array {
  const [first] = values;
  const fields = isObject(first) ? serialized.map((key) => attempt(() => first[key])) : [];
  return new Copier(fields).take(values);
}

class Copier {
  /** By original. It is also the queue: going breadth first, the limit cuts what is deepest. */
  private readonly copies = new Map<object, object>();
  private readonly instances: Instance[] = [];
  /** Only these have their class's getters called, since a getter may have effects. */
  private readonly withGetters: unknown[];

  constructor(withGetters: unknown[]) {
    this.withGetters = withGetters;
  }

  take(values: unknown[]): Uint8Array {
    const root = this.copyOf(values);
    for (const [original, copy] of this.copies) attempt(() => this.fill(original, copy));
    return serialize([root, this.instances]);
  }

  /** An object's copy is empty until its turn comes. */
  private readonly copyOf = (value: unknown): unknown => {
    if (typeof value === 'function' || typeof value === 'symbol') return undefined;
    if (!isObject(value) || types.isDate(value) || types.isRegExp(value)) return value;
    if (ArrayBuffer.isView(value)) return value;
    let copy = this.copies.get(value);
    if (copy !== undefined) return copy;
    if (this.copies.size >= MAX_OBJECTS) return '[Truncated]';
    if (Array.isArray(value)) copy = [];
    else if (types.isMap(value)) copy = new Map();
    else copy = types.isSet(value) ? new Set() : {};
    this.copies.set(value, copy);
    return copy;
  };

  private fill(original: object, copy: object): void {
    const { copyOf } = this;
    if (Array.isArray(copy)) for (const item of original as unknown[]) copy.push(copyOf(item));
    else if (copy instanceof Set)
      for (const item of original as Set<unknown>) copy.add(copyOf(item));
    else if (copy instanceof Map) {
      for (const [key, item] of original as typeof copy) copy.set(copyOf(key), copyOf(item));
    } else this.fillObject(original as Fields, copy as Fields);
  }

  private fillObject(original: Fields, copy: Fields): void {
    const read = (key: string): unknown => this.copyOf(attempt(() => original[key]));
    const methods = METHODS.filter(
      (key) => typeof original[key] === 'function' && original[key] !== ({} as Fields)[key],
    );
    for (const key of Object.keys(original)) {
      if (!methods.includes(key)) define(copy, key, read(key), true);
    }
    const prototype = Object.getPrototypeOf(original);
    if (methods.length === 0 && (prototype === Object.prototype || prototype === null)) return;

    const base = ERRORS.findIndex((kind) => original instanceof kind);
    const isError = base >= 0 || types.isNativeError(original);
    const keys = this.withGetters.includes(original) ? unlistedKeysOf(original) : [];
    const hidden = [...keys, ...(isError ? ERROR_FIELDS : [])]
      .filter((key) => key in original && !Object.hasOwn(copy, key) && !methods.includes(key))
      .map((key) => [key, read(key)]);
    const results = methods.map((key) => [
      key,
      this.copyOf(attempt(() => (original[key] as () => unknown)())),
    ]);
    this.instances.push({
      copy,
      className: String(prototype?.constructor?.name ?? 'Object'),
      base,
      hidden: Object.fromEntries(hidden),
      results: Object.fromEntries(results),
    });
  }
}

/** Its own keys and its classes' getters. Node warns when some that begin with `_` are read. */
function unlistedKeysOf(object: object): string[] {
  const keys = Object.getOwnPropertyNames(object);
  for (let at = Object.getPrototypeOf(object); at && at !== Object.prototype; ) {
    for (const [key, { get }] of Object.entries(Object.getOwnPropertyDescriptors(at))) {
      if (get && key !== 'constructor') keys.push(key);
    }
    at = Object.getPrototypeOf(at);
  }
  return keys.filter((key) => !key.startsWith('_'));
}

export function restoreSnapshot(bytes: Uint8Array): unknown[] {
  const [values, instances]: [unknown[], Instance[]] = deserialize(bytes);
  for (const { copy, className, base, hidden, results } of instances) {
    const prototype = Object.create((ERRORS[base] ?? Object).prototype);
    const owner = Object.defineProperty(() => {}, 'name', { value: className });
    define(prototype, 'constructor', owner, false);
    for (const [key, value] of Object.entries(hidden)) define(copy, key, value, false);
    for (const [key, result] of Object.entries(results)) {
      const method = function (this: Fields): unknown {
        return this === copy ? result : withChanges(result, copy, this);
      };
      define(prototype, key, method, false);
    }
    Object.setPrototypeOf(copy, prototype);
  }
  return values;
}

/** pino redacts a clone and then calls its `toJSON`, whose recorded result must not undo that. */
function withChanges(result: unknown, before: Fields, after: Fields): unknown {
  const changed = Object.keys(before).filter((key) => !Object.is(before[key], after[key]));
  if (changed.length === 0) return result;
  if (!isObject(result) || Array.isArray(result)) return '[Redacted]';
  const entries = Object.entries(result).map(([key, value]) => {
    const source = changed.includes(key) ? key : changed.find((each) => before[each] === value);
    return [key, source === undefined ? value : after[source]];
  });
  return Object.fromEntries(entries);
}
