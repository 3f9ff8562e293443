import { types } from 'node:util';
import type { Memory } from '../../mailboxes/memory.ts';
import { FAILED, malformed, Tag } from './format.ts';

const typedArrays = [
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
];

interface BinaryClass {
  readonly name: string;
  readonly elementBytes: number;
  wrap(buffer: ArrayBuffer): object;
}

/** A class's position here is its number in the format. */
const classes: readonly BinaryClass[] = [
  { name: 'ArrayBuffer', elementBytes: 1, wrap: (buffer) => buffer },
  { name: 'Buffer', elementBytes: 1, wrap: (buffer) => Buffer.from(buffer) },
  { name: 'DataView', elementBytes: 1, wrap: (buffer) => new DataView(buffer) },
  ...typedArrays.map((View) => ({
    name: View.name,
    elementBytes: View.BYTES_PER_ELEMENT,
    wrap: (buffer: ArrayBuffer): object => new View(buffer),
  })),
];

/** The number in the format of each binary class, by name. */
export const binaryClassIds: ReadonlyMap<string, number> = new Map(
  classes.map(({ name }, id) => [name, id]),
);

/**
 * Copies all of `source`. To or from shared memory, `set` moves a byte at a time unless both ends
 * are aligned alike, whereas a `fill` with a pattern as long as the range is one `memcpy`.
 */
export function copyBytes(source: Uint8Array, target: Buffer, at: number): void {
  if (source.length < 128) target.set(source, at);
  else target.fill(source, at, at + source.length);
}

/** The bytes that `value` holds or views, or else what it is that keeps them from being copied. */
export function bytesOf(value: object): Uint8Array | string {
  const isView = ArrayBuffer.isView(value);
  const buffer = isView ? value.buffer : value;
  if (!types.isArrayBuffer(buffer)) {
    return isView ? 'a view of a SharedArrayBuffer' : 'an imitation of binary data';
  }
  if (!isView && buffer.resizable) return 'a resizable ArrayBuffer';
  try {
    return isView
      ? new Uint8Array(buffer, value.byteOffset, value.byteLength)
      : new Uint8Array(buffer);
  } catch {
    return 'backed by a detached ArrayBuffer';
  }
}

/** Writes the class's number and the bytes. Returns the end offset or FAILED. */
export function writeBinary(
  id: number,
  bytes: Uint8Array,
  target: Memory,
  at: number,
  limit: number,
): number {
  const end = at + 6 + bytes.length;
  if (end > limit) return FAILED;
  target.bytes[at] = Tag.BINARY;
  target.bytes[at + 1] = id;
  target.view.setUint32(at + 2, bytes.length, true);
  copyBytes(bytes, target.bytes, at + 6);
  return end;
}

/** An instance of class `id` over its own copy of the bytes. The caller has checked the bounds. */
export function binaryAt(id: number, { bytes }: Memory, at: number, size: number): object {
  if (id >= classes.length) throw malformed(`binary class ${id} is unknown`);
  const { name, elementBytes, wrap } = classes[id];
  if (size % elementBytes !== 0) throw malformed(`${size} bytes are no whole ${name}`);
  const copy = Buffer.allocUnsafeSlow(size);
  copyBytes(new Uint8Array(bytes.buffer, bytes.byteOffset + at, size), copy, 0);
  return wrap(copy.buffer as ArrayBuffer);
}
