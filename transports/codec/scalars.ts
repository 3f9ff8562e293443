import type { Memory } from '../../mailboxes/memory.ts';
import { FAILED, Tag } from './format.ts';

// Each function writes at `at`, stays below `limit`, and returns the end offset or FAILED.

const { INT32, FLOAT64, NAN, SMALL_INT, SHORT_STRING, LATIN1, UTF16 } = Tag;

/** Up to this length a loop beats a call into Node. */
const LOOP_LENGTH = 24;
/** V8 answers without a scan when it holds the string in one byte a character. */
const BEYOND_LATIN1 = /[\u0100-\uffff]/;

/** A tag that stands alone. */
export function writeTag(tag: number, target: Memory, at: number, limit: number): number {
  if (at >= limit) return FAILED;
  target.bytes[at] = tag;
  return at + 1;
}

/** A tag and a 32-bit count. */
export function writeCount(
  tag: number,
  count: number,
  target: Memory,
  at: number,
  limit: number,
): number {
  if (at + 5 > limit) return FAILED;
  target.bytes[at] = tag;
  target.view.setUint32(at + 1, count, true);
  return at + 5;
}

/** A number in its shortest form. NaN has a tag, since its bits vary with where it came from. */
export function writeNumber(value: number, target: Memory, at: number, limit: number): number {
  const { view } = target;
  if ((value | 0) === value && !Object.is(value, -0)) {
    if (value >>> 6 === 0) return writeTag(SMALL_INT + value, target, at, limit);
    if (at + 5 > limit) return FAILED;
    view.setUint8(at, INT32);
    view.setInt32(at + 1, value, true);
    return at + 5;
  }
  if (Number.isNaN(value)) return writeTag(NAN, target, at, limit);
  if (at + 9 > limit) return FAILED;
  view.setUint8(at, FLOAT64);
  view.setFloat64(at + 1, value, true);
  return at + 9;
}

/** A bigint's sign, then its magnitude with the most significant byte first. */
export function writeBigInt(value: bigint, target: Memory, at: number, limit: number): number {
  const digits = (value < 0n ? -value : value).toString(16);
  const size = (digits.length + 1) >>> 1;
  if (at + 5 + size > limit) return FAILED;
  const start = writeCount(value < 0n ? Tag.NEGATIVE_BIGINT : Tag.BIGINT, size, target, at, limit);
  return start + target.bytes.write(digits.padStart(size * 2, '0'), start, size, 'hex');
}

/** A string's own code units. UTF-8 would be slower, and cannot hold a lone surrogate. */
export function writeString(value: string, target: Memory, at: number, limit: number): number {
  const { length } = value;
  const end = at + 1 + length;
  if (end > limit) return FAILED;
  if (length > LOOP_LENGTH) return writeLongString(value, target, at, limit);
  const { bytes } = target;
  for (let index = 0; index < length; index++) {
    const unit = value.charCodeAt(index);
    if (unit > 0xff) return writeUtf16(value, target, at, limit);
    bytes[at + 1 + index] = unit;
  }
  bytes[at] = SHORT_STRING + length;
  return end;
}

function writeLongString(value: string, target: Memory, at: number, limit: number): number {
  if (BEYOND_LATIN1.test(value)) return writeUtf16(value, target, at, limit);
  const { length } = value;
  const start =
    length < 128
      ? writeTag(SHORT_STRING + length, target, at, limit)
      : writeCount(LATIN1, length, target, at, limit);
  if (start < 0 || start + length > limit) return FAILED;
  return start + target.bytes.write(value, start, length, 'latin1');
}

function writeUtf16(value: string, target: Memory, at: number, limit: number): number {
  const { length } = value;
  if (at + 5 + length * 2 > limit) return FAILED;
  const start = writeCount(UTF16, length, target, at, limit);
  if (length > LOOP_LENGTH) return start + target.bytes.write(value, start, length * 2, 'utf16le');
  for (let index = 0; index < length; index++) {
    target.view.setUint16(start + index * 2, value.charCodeAt(index), true);
  }
  return start + length * 2;
}
