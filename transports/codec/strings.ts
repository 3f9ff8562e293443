import type { Memory } from '../../mailboxes/memory.ts';

const SLOT_BITS = 12;
/** The longest string that four words hold. */
const CACHED_LENGTH = 16;
/** Up to this length `String.fromCharCode` beats a call into Node. */
const BUILT_LENGTH = 24;

const argumentLists = Array.from({ length: BUILT_LENGTH + 1 }, (_, length): number[] =>
  Array.from({ length }, () => 0),
);

/** The string of `length` one-byte units at `at`. The caller has checked the bounds. */
export function latin1At({ bytes }: Memory, at: number, length: number): string {
  if (length > BUILT_LENGTH) return bytes.toString('latin1', at, at + length);
  const units = argumentLists[length];
  for (let index = 0; index < length; index++) units[index] = bytes[at + index];
  return String.fromCharCode.apply(null, units);
}

/** The string of `length` two-byte units at `at`. The caller has checked the bounds. */
export function utf16At({ bytes, view }: Memory, at: number, length: number): string {
  if (length > BUILT_LENGTH) return bytes.toString('utf16le', at, at + length * 2);
  const units = argumentLists[length];
  for (let index = 0; index < length; index++) units[index] = view.getUint16(at + index * 2, true);
  return String.fromCharCode.apply(null, units);
}

/**
 * Recently read short strings, one a slot. A hit allocates nothing, and returns a string whose
 * hash V8 already knows, which speeds up its use as a key or a message name.
 */
export class StringCache {
  private readonly strings: string[] = new Array<string>(1 << SLOT_BITS).fill('');
  /** Four words a slot, which together with the length determine the string. */
  private readonly words: Int32Array = new Int32Array(4 << SLOT_BITS);

  /** As {@link latin1At}. */
  read(source: Memory, at: number, length: number): string {
    if (length > CACHED_LENGTH) return latin1At(source, at, length);
    const { view } = source;
    let first = 0;
    let second = 0;
    let third = 0;
    let last = 0;
    // The words overlap rather than reach past the string's end.
    if (length >= 4) {
      first = view.getInt32(at, true);
      last = view.getInt32(at + length - 4, true);
      if (length > 8) {
        second = view.getInt32(at + 4, true);
        third = view.getInt32(at + length - 8, true);
      }
    } else if (length >= 2) {
      first = view.getUint16(at, true);
      last = view.getUint16(at + length - 2, true);
    } else {
      return length === 0 ? '' : String.fromCharCode(view.getUint8(at));
    }
    const mixed =
      Math.imul(first ^ (third << 3), 0x85ebca6b) ^ Math.imul(second, 0xc2b2ae35) ^ last;
    const slot = Math.imul(mixed ^ (mixed >>> 15), 0x9e3779b1) >>> (32 - SLOT_BITS);
    const { words } = this;
    const base = slot * 4;
    if (
      words[base] === first &&
      words[base + 1] === second &&
      words[base + 2] === third &&
      words[base + 3] === last
    ) {
      const known = this.strings[slot];
      if (known.length === length) return known;
    }
    const string = latin1At(source, at, length);
    words[base] = first;
    words[base + 1] = second;
    words[base + 2] = third;
    words[base + 3] = last;
    this.strings[slot] = string;
    return string;
  }
}
