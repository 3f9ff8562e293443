import fc from 'fast-check';
import { Decoder, Encoder, type Extension } from '../../../dist/transports/codec/index.js';

/** Stands in for an actor ref. */
export class Ref {
  address: unknown;
  constructor(address: unknown) {
    this.address = address;
  }
}

export const extension: Extension = {
  toWire: (value) => (value instanceof Ref ? value.address : undefined),
  fromWire: (wire) => new Ref(wire ?? null),
};

export const encoder = new Encoder({ extension });
export const decoder = new Decoder({ extension });
export const encode = (value: unknown) => encoder.encode(value, 'payload');
export const copy = (value: unknown): any => decoder.decode(encode(value));
export const hex = (bytes: Uint8Array) => Buffer.from(bytes).toString('hex');

/** What `action` throws. */
export function thrownBy(action: () => unknown): any {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('Nothing was thrown');
}

/** `levels` containers, one inside the other. */
export function nest(levels: number, wrap: (inner: unknown) => unknown, core: unknown = 0) {
  let value = core;
  for (let level = 0; level < levels; level++) value = wrap(value);
  return value;
}

const units = (max: number, maxLength: number) =>
  fc.array(fc.nat(max), { maxLength, size: 'max' }).map((codes) => String.fromCharCode(...codes));
const strings = fc.oneof(fc.string(), units(0xff, 20), units(0xff, 140), units(0xffff, 40));
const keys = fc.oneof(
  fc.constantFrom('a', 'b', 'id', '', '0', '7', '__proto__', 'constructor', 'toString', '\ud800'),
  strings,
);
const binary = fc.oneof(
  fc.uint8Array({ maxLength: 200, size: 'max' }).map((bytes) => Buffer.from(bytes)),
  fc.uint8Array().map((bytes) => bytes.buffer),
  fc.uint8Array().map((bytes) => new DataView(bytes.buffer)),
  fc.int8Array(),
  fc.uint8Array(),
  fc.uint8ClampedArray(),
  fc.int16Array(),
  fc.uint16Array(),
  fc.int32Array().map((words) => words.subarray(1)),
  fc.uint32Array(),
  fc.float32Array(),
  fc.float64Array(),
  fc.bigInt64Array(),
  fc.bigUint64Array(),
);
const leaves = fc.oneof(
  fc.constantFrom(undefined, null, true, false, -0, NaN, Infinity, 63, 64, 2 ** 31, -(2 ** 31)),
  fc.integer(),
  fc.double(),
  fc.bigInt(),
  strings,
  fc.date({ noInvalidDate: true }),
  fc.constantFrom(/a+/, /\p{L}[/]/giu, /(?<é>.)\n/dsy),
  binary,
  fc.string().map((address) => new Ref(address)),
);

/** Any value that the codec carries. */
export const values: fc.Arbitrary<unknown> = fc.letrec((tie) => {
  const inner = tie('value');
  const few = { maxLength: 5 };
  const entries = fc.array(fc.tuple(keys, inner), few);
  return {
    value: fc.oneof(
      { maxDepth: 3 },
      { arbitrary: leaves, weight: 4 },
      { arbitrary: entries.map(Object.fromEntries), weight: 3 },
      entries.map((each) => Object.setPrototypeOf(Object.fromEntries(each), null)),
      fc.array(inner, few),
      fc.sparseArray(inner, few),
      fc.array(fc.tuple(inner, inner), few).map((each) => new Map(each)),
      fc.array(inner, few).map((each) => new Set(each)),
      fc
        .tuple(fc.constantFrom(Error, TypeError, RangeError), strings, inner, inner)
        .map(([Class, message, cause, detail]) =>
          Object.assign(new Class(message, { cause }), { stack: 'at somewhere', detail }),
        ),
    ),
  };
}).value;
