import { types } from 'node:util';
import type { Memory } from '../../mailboxes/memory.ts';
import { show } from '../../mailboxes/validation.ts';
import { binaryClassIds, bytesOf, copyBytes, writeBinary } from './binary.ts';
import { builtInName } from './classes.ts';
import { errorClassId, fieldsOf } from './error-fields.ts';
import { describeInstance, entryStep, Failure, keyStep, type Step } from './failure.ts';
import type { Fields } from './fields.ts';
import { FAILED, MAX_PATTERN_LENGTH, Tag } from './format.ts';
import type { Extension } from './options.ts';
import { writeBigInt, writeCount, writeNumber, writeString, writeTag } from './scalars.ts';
import { NO_SHAPE, ShapeWriter } from './shapes.ts';

const { UNDEFINED, NULL, FALSE, TRUE, ARRAY, HOLE } = Tag;
const { getOwnPropertySymbols, getPrototypeOf, keys: keysOf } = Object;
const isEnumerable = Object.prototype.propertyIsEnumerable;

const ABSENT = Symbol('absent');

/** An object of this many bytes is remembered, and its bytes copied if it appears again. */
const SPAN_BYTES = 4096;
const MAX_SPANS = 4096;

const SEND_DATA = 'which cannot be copied. Send plain data or an actor ref instead.';
const CHANGED = 'changed while it was being copied. Keep getters free of side effects.';

/**
 * Walks one value, writing as it goes. Each method writes at `at`, stays below `limit`, and returns
 * the end offset or FAILED. `depth` counts the containers around the value.
 */
export class ValueWriter {
  private readonly maxDepth: number;
  private readonly extension: Extension | undefined;
  private readonly shapes: ShapeWriter = new ShapeWriter();
  private failure: Failure | undefined = undefined;
  /** Lets a value that doubles at each level reach the size limit at the speed of `memcpy`. */
  private spans: Map<object, { start: number; end: number; depth: number }> | undefined = undefined;

  constructor(maxDepth: number, extension: Extension | undefined) {
    this.maxDepth = maxDepth;
    this.extension = extension;
  }

  /** Call after each FAILED. */
  takeFailure(): Failure | undefined {
    const { failure } = this;
    this.failure = undefined;
    return failure;
  }

  /** Call after each outermost object, however it ended. */
  forgetSpans(): void {
    this.spans = undefined;
  }

  write(value: unknown, target: Memory, at: number, limit: number, depth: number): number {
    if (typeof value === 'number') return writeNumber(value, target, at, limit);
    if (typeof value === 'string') return writeString(value, target, at, limit);
    if (value === undefined) return writeTag(UNDEFINED, target, at, limit);
    if (value === null) return writeTag(NULL, target, at, limit);
    if (typeof value === 'object') return this.writeObject(value, target, at, limit, depth);
    if (typeof value === 'boolean') return writeTag(value ? TRUE : FALSE, target, at, limit);
    if (typeof value === 'bigint') return writeBigInt(value, target, at, limit);
    return this.refuse(`is a ${typeof value}, ${SEND_DATA}`);
  }

  writeObject(value: object, target: Memory, at: number, limit: number, depth: number): number {
    if (depth >= this.maxDepth) {
      return this.refuse(`is nested more than ${this.maxDepth} levels deep. Flatten it.`);
    }
    const span = this.spans?.get(value);
    // Deeper down than before, the same bytes might pass the depth limit.
    if (span !== undefined && depth <= span.depth) {
      if (at + span.end - span.start > limit) return FAILED;
      copyBytes(target.bytes.subarray(span.start, span.end), target.bytes, at);
      return at + span.end - span.start;
    }
    // The load shows V8 the hidden class, so where few are seen it need not call into C++ for this.
    void (value as Record<symbol, unknown>)[ABSENT];
    const prototype: object | null = getPrototypeOf(value);
    let end: number;
    if (prototype === Object.prototype) {
      end = this.plain(value as Fields, target, at, limit, depth + 1);
    } else if (prototype === Array.prototype && Array.isArray(value)) {
      end = this.array(value, target, at, limit, depth + 1);
    } else {
      end = this.instance(value, prototype, target, at, limit, depth + 1);
    }
    if (end - at >= SPAN_BYTES && depth > 0) {
      if (this.spans === undefined || this.spans.size === MAX_SPANS) this.spans = new Map();
      this.spans.set(value, { start: at, end, depth });
    }
    return end;
  }

  private plain(value: Fields, target: Memory, at: number, limit: number, depth: number): number {
    const keys = keysOf(value);
    let end = this.shapes.write(keys, target, at, limit);
    if (end === NO_SHAPE) {
      end = writeCount(Tag.DICTIONARY, keys.length, target, at, limit);
      return this.entries(value, keys, target, end, limit, depth);
    }
    if (end < 0) return FAILED;
    let index = 0;
    // Inside for-in, V8 loads a field by position, however many shapes pass through here.
    for (const key in value) {
      if (index === keys.length || key !== keys[index]) break;
      end = this.write(value[key], target, end, limit, depth);
      if (end < 0) return this.within(value, key);
      index++;
    }
    if (index !== keys.length) return this.refuse(CHANGED);
    // Last, so that this slow call overlaps the wait for a lane's cache lines.
    return this.refusesSymbolKey(value) ? FAILED : end;
  }

  private entries(
    value: Fields,
    keys: string[],
    target: Memory,
    at: number,
    limit: number,
    depth: number,
  ): number {
    let end = at;
    for (let index = 0; index < keys.length && end >= 0; index++) {
      const key = keys[index];
      const field = value[key];
      if (field === undefined && !(key in value)) return this.refuse(CHANGED);
      end = writeString(key, target, end, limit);
      if (end >= 0) end = this.write(field, target, end, limit, depth);
      if (end < 0) return this.within(value, key);
    }
    return this.refusesSymbolKey(value) ? FAILED : end;
  }

  private array(
    value: unknown[],
    target: Memory,
    at: number,
    limit: number,
    depth: number,
  ): number {
    const { length } = value;
    if (at + 5 + length > limit) return FAILED;
    let end = writeCount(ARRAY, length, target, at, limit);
    let holes = 0;
    for (let index = 0; index < length; index++) {
      const element = value[index];
      if (element === undefined && !(index in value)) {
        holes++;
        end = writeTag(HOLE, target, end, limit);
      } else {
        end = this.write(element, target, end, limit, depth);
      }
      if (end < 0) return this.within(value, index);
    }
    if (value.length !== length) return this.refuse(CHANGED);
    // Counting values, unlike listing keys, makes no string of each index.
    if (Object.values(value).length > length - holes) {
      return this.refuseProperty(keysOf(value)[length - holes], 'an array');
    }
    return this.refusesSymbolKey(value) ? FAILED : end;
  }

  private instance(
    value: object,
    prototype: object | null,
    target: Memory,
    at: number,
    limit: number,
    depth: number,
  ): number {
    if (prototype === null) {
      const keys = keysOf(value);
      const start = writeCount(Tag.BARE_DICTIONARY, keys.length, target, at, limit);
      return this.entries(value as Fields, keys, target, start, limit, depth);
    }
    const name = builtInName(prototype);
    if (name !== '') {
      const end = this.builtIn(value, name, target, at, limit, depth);
      if (end !== undefined) return end;
    }
    if (value instanceof Error || types.isNativeError(value)) {
      return this.error(value, target, at, limit, depth);
    }
    const wire = this.extension?.toWire(value);
    if (wire === undefined) return this.refuse(`is ${describeInstance(prototype)}, ${SEND_DATA}`);
    let end = writeTag(Tag.EXTENSION, target, at, limit);
    if (end >= 0) end = this.write(wire, target, end, limit, depth);
    return end < 0 ? this.within(value, () => '') : end;
  }

  /** `undefined` if the format has no such class, or `value` only borrows its prototype. */
  private builtIn(
    value: object,
    name: string,
    target: Memory,
    at: number,
    limit: number,
    depth: number,
  ): number | undefined {
    const binaryId = binaryClassIds.get(name);
    if (binaryId !== undefined) {
      const bytes = bytesOf(value);
      if (typeof bytes !== 'string') return writeBinary(binaryId, bytes, target, at, limit);
      return this.refuse(`is ${bytes}. Send a copy of the bytes in an ordinary buffer instead.`);
    }
    if (name === 'Object') return this.plain(value as Fields, target, at, limit, depth);
    if (name === 'Array' && Array.isArray(value))
      return this.array(value, target, at, limit, depth);
    let end: number;
    if (name === 'Map' && types.isMap(value)) {
      end = this.map(value, target, at, limit, depth);
    } else if (name === 'Set' && types.isSet(value)) {
      end = this.set(value, target, at, limit, depth);
    } else if (name === 'Date' && types.isDate(value)) {
      end = writeTag(Tag.DATE, target, at, limit);
      if (end >= 0) end = writeNumber(Date.prototype.getTime.call(value), target, end, limit);
    } else if (name === 'RegExp' && types.isRegExp(value)) {
      end = this.regExp(value, target, at, limit);
    } else {
      return undefined;
    }
    if (end < 0) return FAILED;
    const extra = keysOf(value);
    if (extra.length > 0) return this.refuseProperty(extra[0], `a ${name}`);
    return this.refusesSymbolKey(value) ? FAILED : end;
  }

  private map(
    value: Map<unknown, unknown>,
    target: Memory,
    at: number,
    limit: number,
    depth: number,
  ): number {
    const { size } = value;
    if (at + 5 + size * 2 > limit) return FAILED;
    let end = writeCount(Tag.MAP, size, target, at, limit);
    let index = 0;
    for (const [key, field] of value) {
      end = this.write(key, target, end, limit, depth);
      if (end < 0) return this.within(value, keyStep(index));
      end = this.write(field, target, end, limit, depth);
      if (end < 0) return this.within(value, entryStep(key, index));
      if (++index > size) break;
    }
    return index === size ? end : this.refuse(CHANGED);
  }

  private set(
    value: Set<unknown>,
    target: Memory,
    at: number,
    limit: number,
    depth: number,
  ): number {
    const { size } = value;
    if (at + 5 + size > limit) return FAILED;
    let end = writeCount(Tag.SET, size, target, at, limit);
    let index = 0;
    for (const member of value) {
      end = this.write(member, target, end, limit, depth);
      if (end < 0) return this.within(value, keyStep(index));
      if (++index > size) break;
    }
    return index === size ? end : this.refuse(CHANGED);
  }

  private regExp(value: RegExp, target: Memory, at: number, limit: number): number {
    const { source, flags, lastIndex } = value;
    if (source.length > MAX_PATTERN_LENGTH) {
      return this.refuse(`is a RegExp of over ${MAX_PATTERN_LENGTH} characters. Send its source.`);
    }
    if (typeof lastIndex !== 'number') {
      return this.refuse('is a RegExp whose lastIndex is not a number. Set it to one.');
    }
    let end = writeTag(Tag.REGEXP, target, at, limit);
    if (end >= 0) end = writeString(source, target, end, limit);
    if (end >= 0) end = writeString(flags, target, end, limit);
    return end < 0 ? FAILED : writeNumber(lastIndex, target, end, limit);
  }

  private error(error: Error, target: Memory, at: number, limit: number, depth: number): number {
    const id = errorClassId(error);
    const fields = fieldsOf(error, id);
    let end = writeTag(Tag.ERROR, target, at, limit);
    if (end >= 0) end = writeCount(id, fields.length, target, end, limit);
    for (const { key, value, enumerable } of fields) {
      if (end >= 0) end = writeTag(enumerable ? TRUE : FALSE, target, end, limit);
      if (end >= 0) end = writeString(key, target, end, limit);
      if (end >= 0) end = this.write(value, target, end, limit, depth);
      if (end < 0) return this.within(error, key);
    }
    return end;
  }

  private refusesSymbolKey(value: object): boolean {
    const symbols = getOwnPropertySymbols(value);
    for (let index = 0; index < symbols.length; index++) {
      if (!isEnumerable.call(value, symbols[index])) continue;
      this.refuse(
        `has the symbol key ${show(symbols[index])}, which cannot be copied. ` +
          'Use a string key, or make the property non-enumerable to leave it behind.',
      );
      return true;
    }
    return false;
  }

  private refuseProperty(key: string, kind: string): number {
    return this.refuse(
      `is ${kind} with the extra property ${show(key)}, which cannot be copied. ` +
        'Send a copy without it, or put both in a plain object.',
    );
  }

  private refuse(reason: string): number {
    this.failure = new Failure();
    return this.failure.refuse(reason);
  }

  private within(container: object, step: Step): number {
    this.failure ??= new Failure();
    return this.failure.within(container, step);
  }
}
