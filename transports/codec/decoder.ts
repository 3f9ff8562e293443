import { PostlaneError } from '../../mailboxes/errors.ts';
import { type Memory, memoryOf } from '../../mailboxes/memory.ts';
import { binaryAt } from './binary.ts';
import { type ErrorField, errorFrom } from './error-fields.ts';
import { addField, type Fields } from './fields.ts';
import { MAX_PATTERN_LENGTH, malformed, Tag, truncated } from './format.ts';
import {
  type CodecOptions,
  checkCodecOptions,
  DEFAULT_MAX_BYTES,
  DEFAULT_MAX_DEPTH,
  type Extension,
} from './options.ts';
import { MAX_SHAPE_KEYS, ShapeCache } from './shapes.ts';
import { latin1At, StringCache, utf16At } from './strings.ts';

const { UNDEFINED, NULL, FALSE, TRUE, INT32, FLOAT64, SMALL_INT, SHORT_STRING } = Tag;
const { SHAPED, ARRAY, HOLE } = Tag;

/** Up to this size, copying the input costs less than making views of it. */
const COPIED_BYTES = 512;

/**
 * Turns bytes into values, trusting none of them. Nothing is allocated on the word of a count:
 * containers grow as their members are read. Throws `MALFORMED_DATA`, or a `PostlaneError` that the
 * extension threw. Nothing returned shares memory with the input.
 */
export class Decoder {
  /** The offset after the value last read, and the cursor while one is being read. */
  end = 0;
  private readonly maxBytes: number;
  private readonly maxDepth: number;
  private readonly extension: Extension | undefined;
  private readonly strings: StringCache = new StringCache();
  private readonly shapes: ShapeCache = new ShapeCache();
  private readonly scratch: Memory = memoryOf(new Uint8Array(COPIED_BYTES));

  constructor(options: CodecOptions = {}) {
    checkCodecOptions(options);
    this.maxBytes = options.maxBytes ?? DEFAULT_MAX_BYTES;
    this.maxDepth = options.maxDepth ?? DEFAULT_MAX_DEPTH;
    this.extension = options.extension;
  }

  /** Decodes the value at `offset`, never reading at or past `limit`, and sets `end`. */
  read(source: Memory, offset: number, limit: number): unknown {
    this.end = offset;
    try {
      return this.value(source, Math.min(limit, offset + this.maxBytes, source.bytes.length), 0);
    } catch (cause) {
      // V8 has refusals of its own: a bad pattern, or more than a string, bigint or Map can hold.
      throw cause instanceof PostlaneError ? cause : malformed('it cannot be built', { cause });
    }
  }

  /** As `read`, for a value that must be a string. */
  readString(source: Memory, offset: number, limit: number): string {
    const stop = Math.min(limit, offset + this.maxBytes, source.bytes.length);
    const tag = source.bytes[offset];
    const end = offset + 1 + tag - SHORT_STRING;
    if (offset < stop && tag >= SHORT_STRING && end <= stop) {
      this.end = end;
      return this.strings.read(source, offset + 1, tag - SHORT_STRING);
    }
    const value = this.read(source, offset, limit);
    if (typeof value !== 'string') throw malformed('a string is missing');
    return value;
  }

  /** One whole value. Trailing bytes are an error. */
  decode(bytes: Uint8Array): unknown {
    const { length } = bytes;
    const isSmall = length <= COPIED_BYTES;
    if (length === 0) throw truncated();
    if (isSmall) this.scratch.bytes.set(bytes);
    const value = this.read(isSmall ? this.scratch : memoryOf(bytes), 0, length);
    if (this.end !== length) throw malformed(`${length - this.end} bytes follow it`);
    return value;
  }

  /** Moves past `size` bytes and returns their offset. Throws unless they lie below `limit`. */
  private take(size: number, limit: number): number {
    const at = this.end;
    if (at + size > limit) throw truncated();
    this.end = at + size;
    return at;
  }

  private byte(source: Memory, limit: number): number {
    return source.view.getUint8(this.take(1, limit));
  }

  /** A count of things that take at least a byte each. */
  private count(source: Memory, limit: number): number {
    const count = source.view.getUint32(this.take(4, limit), true);
    if (count > limit - this.end) throw truncated();
    return count;
  }

  private value(source: Memory, limit: number, depth: number): unknown {
    const tag = this.byte(source, limit);
    if (tag >= SHORT_STRING) {
      const length = tag - SHORT_STRING;
      return this.strings.read(source, this.take(length, limit), length);
    }
    if (tag >= SMALL_INT) return tag - SMALL_INT;
    if (tag === INT32) return source.view.getInt32(this.take(4, limit), true);
    if (tag === FLOAT64) return source.view.getFloat64(this.take(8, limit), true);
    if (tag === UNDEFINED) return undefined;
    if (tag < SHAPED) return this.primitive(tag, source, limit);
    if (depth >= this.maxDepth) throw malformed(`it is more than ${this.maxDepth} levels deep`);
    if (tag === SHAPED) return this.shaped(source, limit, depth + 1);
    if (tag === ARRAY) return this.array(source, limit, depth + 1);
    return this.instance(tag, source, limit, depth + 1);
  }

  private primitive(tag: number, source: Memory, limit: number): unknown {
    switch (tag) {
      case NULL:
        return null;
      case FALSE:
        return false;
      case TRUE:
        return true;
      case Tag.NAN:
        return Number.NaN;
      case Tag.BIGINT:
      case Tag.NEGATIVE_BIGINT: {
        const at = this.take(this.count(source, limit), limit);
        const magnitude = BigInt(`0x0${source.bytes.toString('hex', at, this.end)}`);
        return tag === Tag.BIGINT ? magnitude : -magnitude;
      }
      default:
        return this.string(tag, source, limit);
    }
  }

  /** A string that bypasses the cache. */
  private string(tag: number, source: Memory, limit: number): string {
    if (tag < SHORT_STRING && tag !== Tag.LATIN1 && tag !== Tag.UTF16) {
      throw malformed(`tag ${tag} is out of place`);
    }
    const length = tag >= SHORT_STRING ? tag - SHORT_STRING : this.count(source, limit);
    return tag === Tag.UTF16
      ? utf16At(source, this.take(length * 2, limit), length)
      : latin1At(source, this.take(length, limit), length);
  }

  private key(source: Memory, limit: number): string {
    return this.string(this.byte(source, limit), source, limit);
  }

  private number(source: Memory, limit: number): number {
    const value = this.value(source, limit, this.maxDepth);
    if (typeof value !== 'number') throw malformed('a number is missing');
    return value;
  }

  private shaped(source: Memory, limit: number, depth: number): Fields {
    const words = this.byte(source, limit);
    const start = this.take(words * 4, limit);
    const shape = this.shapes.find(source.view, start, words);
    if (shape?.assignable) return this.assigned(shape.keys, source, limit, depth);
    const keys = shape?.keys ?? this.shapeKeys(source, start, words);
    const object: Fields = {};
    for (let index = 0; index < keys.length; index++) {
      addField(object, index, keys[index], this.value(source, limit, depth));
    }
    return object;
  }

  /**
   * V8 makes a store several times faster while its line sees only one key. In a loop, one line sees
   * them all. Spelled out, the lines are shared only by shapes of one size, and no code is generated.
   */
  private assigned(keys: readonly string[], source: Memory, limit: number, depth: number): Fields {
    const object: Fields = {};
    switch (keys.length) {
      case 1:
        object[keys[0]] = this.value(source, limit, depth);
        return object;
      case 2:
        object[keys[0]] = this.value(source, limit, depth);
        object[keys[1]] = this.value(source, limit, depth);
        return object;
      case 3:
        object[keys[0]] = this.value(source, limit, depth);
        object[keys[1]] = this.value(source, limit, depth);
        object[keys[2]] = this.value(source, limit, depth);
        return object;
      case 4:
        object[keys[0]] = this.value(source, limit, depth);
        object[keys[1]] = this.value(source, limit, depth);
        object[keys[2]] = this.value(source, limit, depth);
        object[keys[3]] = this.value(source, limit, depth);
        return object;
      case 5:
        object[keys[0]] = this.value(source, limit, depth);
        object[keys[1]] = this.value(source, limit, depth);
        object[keys[2]] = this.value(source, limit, depth);
        object[keys[3]] = this.value(source, limit, depth);
        object[keys[4]] = this.value(source, limit, depth);
        return object;
      case 6:
        object[keys[0]] = this.value(source, limit, depth);
        object[keys[1]] = this.value(source, limit, depth);
        object[keys[2]] = this.value(source, limit, depth);
        object[keys[3]] = this.value(source, limit, depth);
        object[keys[4]] = this.value(source, limit, depth);
        object[keys[5]] = this.value(source, limit, depth);
        return object;
      default:
        for (let index = 0; index < keys.length; index++) {
          object[keys[index]] = this.value(source, limit, depth);
        }
        return object;
    }
  }

  private shapeKeys(source: Memory, start: number, words: number): string[] {
    const stop = start + words * 4;
    const keys: string[] = [];
    this.end = start;
    while (this.end < stop && source.bytes[this.end] !== Tag.PADDING) {
      const key = this.key(source, stop);
      if (keys.includes(key)) throw malformed('an object repeats a key');
      if (keys.push(key) > MAX_SHAPE_KEYS) throw malformed('a shape has too many keys');
    }
    if (stop - this.end > 3) throw malformed('a shape has too much padding');
    while (this.end < stop) {
      if (this.byte(source, stop) !== Tag.PADDING) throw malformed('a shape has bad padding');
    }
    this.shapes.offer(source.view, start, words, keys);
    return keys;
  }

  private array(source: Memory, limit: number, depth: number): unknown[] {
    const array: unknown[] = [];
    for (let left = this.count(source, limit); left > 0; left--) {
      if (this.end < limit && source.bytes[this.end] === HOLE) {
        this.end++;
        array.length++;
      } else {
        array.push(this.value(source, limit, depth));
      }
    }
    return array;
  }

  private instance(tag: number, source: Memory, limit: number, depth: number): object {
    switch (tag) {
      case Tag.DICTIONARY:
        return this.dictionary({}, source, limit, depth);
      case Tag.BARE_DICTIONARY:
        return this.dictionary(Object.create(null), source, limit, depth);
      case Tag.MAP:
        return this.map(source, limit, depth);
      case Tag.SET:
        return this.set(source, limit, depth);
      case Tag.DATE:
        return new Date(this.number(source, limit));
      case Tag.REGEXP:
        return this.regExp(source, limit);
      case Tag.BINARY: {
        const id = this.byte(source, limit);
        const size = this.count(source, limit);
        return binaryAt(id, source, this.take(size, limit), size);
      }
      case Tag.ERROR:
        return this.error(source, limit, depth);
      case Tag.EXTENSION:
        if (this.extension === undefined) throw malformed('it holds a ref, where none is expected');
        return this.extension.fromWire(this.value(source, limit, depth));
      default:
        throw malformed(`tag ${tag} is out of place`);
    }
  }

  private dictionary(object: Fields, source: Memory, limit: number, depth: number): Fields {
    const count = this.count(source, limit);
    for (let index = 0; index < count; index++) {
      addField(object, index, this.key(source, limit), this.value(source, limit, depth));
    }
    return object;
  }

  private map(source: Memory, limit: number, depth: number): Map<unknown, unknown> {
    const map = new Map<unknown, unknown>();
    for (let left = this.count(source, limit); left > 0; left--) {
      map.set(this.value(source, limit, depth), this.value(source, limit, depth));
    }
    return map;
  }

  private set(source: Memory, limit: number, depth: number): Set<unknown> {
    const set = new Set<unknown>();
    for (let left = this.count(source, limit); left > 0; left--) {
      set.add(this.value(source, limit, depth));
    }
    return set;
  }

  private regExp(source: Memory, limit: number): RegExp {
    const pattern = this.key(source, limit);
    if (pattern.length > MAX_PATTERN_LENGTH) throw malformed('a RegExp is too long');
    const regExp = new RegExp(pattern, this.key(source, limit));
    regExp.lastIndex = this.number(source, limit);
    return regExp;
  }

  private error(source: Memory, limit: number, depth: number): Error {
    const id = this.byte(source, limit);
    const fields: ErrorField[] = [];
    for (let left = this.count(source, limit); left > 0; left--) {
      const flag = this.byte(source, limit);
      if (flag !== TRUE && flag !== FALSE) throw malformed(`tag ${flag} is out of place`);
      const key = this.key(source, limit);
      fields.push({ key, value: this.value(source, limit, depth), enumerable: flag === TRUE });
    }
    return errorFrom(id, fields);
  }
}
