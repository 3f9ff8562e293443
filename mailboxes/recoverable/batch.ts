import { PostlaneError } from '../errors.ts';
import { show } from '../validation.ts';
import { MAX_UNIT_BYTES, readText, writeText } from './text.ts';

/**
 * A whole number from 0 to 2^53 − 1, or any string. `1` and `'1'` are different keys.
 * Keys and owners may hold any UTF-16, NUL and lone surrogates included.
 */
export type Key = number | string;

/** Each owner has spaces 0 to `SPACES - 1`. What they mean is the caller's business. */
export const SPACES = 16;

export const PUT = 1;
export const DELETE = 2;
export const DROP = 3;
const KIND = 3;
const SAME_OWNER = 4;
const TEXT_KEY = 8;
const EXPIRES = 16;
/** No encoded text contains this byte. */
const END_OF_TEXT = 0xff;
/** Tag, space, end of owner, numeric key, expiry and length. */
const MAX_FIXED_BYTES = 23;

const MAX_BATCH_BYTES = 2 ** 30;
const FIRST_BYTES = 4096;
const KEPT_BYTES = 4 * 2 ** 20;
/** Up to here a loop is quicker than making a view to copy from. */
const SHORT_VALUE_BYTES = 64;

export const viewOf = (bytes: Uint8Array): DataView =>
  new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** Changes to commit together, encoded as they are made. A call that throws adds nothing. */
export class Batch {
  /** The changes are the first `length` bytes. */
  bytes: Buffer = Buffer.allocUnsafeSlow(FIRST_BYTES);
  length = 0;
  /** How many of the changes are puts. */
  values = 0;
  private view: DataView = viewOf(this.bytes);
  /** Each owner as it was encoded, so that reading the batch back makes no strings. */
  private owners: string[] = [];
  private owner: string | undefined;

  /**
   * Sets a key to a copy of `source[start..end)`. A positive `expiresAt` lets `Store.expire` remove
   * the value.
   */
  put(
    owner: string,
    space: number,
    key: Key,
    source: Uint8Array,
    start = 0,
    end: number = source.length,
    expiresAt = 0,
  ): void {
    const size = end - start;
    if (!(start >= 0 && size >= 0 && end <= source.length)) {
      throw new PostlaneError('BAD_OPTION', `Bytes ${start} to ${end} are outside the value.`);
    }
    let at = this.begin(expiresAt > 0 ? PUT | EXPIRES : PUT, owner, space, key, size);
    const { bytes, view } = this;
    if (expiresAt > 0) {
      view.setFloat64(at, expiresAt, true);
      at += 8;
    }
    view.setUint32(at, size, true);
    at += 4;
    if (size <= SHORT_VALUE_BYTES) for (let i = 0; i < size; i++) bytes[at + i] = source[start + i];
    else if (size === source.length) bytes.set(source, at);
    else bytes.set(new Uint8Array(source.buffer, source.byteOffset + start, size), at);
    this.length = at + size;
    this.values++;
  }

  /** Removes a key, if it is there. */
  delete(owner: string, space: number, key: Key): void {
    this.length = this.begin(DELETE, owner, space, key, 0);
  }

  /** Removes all that an owner has, in every space. */
  drop(owner: string): void {
    this.length = this.begin(DROP, owner, 0, 0, 0);
  }

  /** A cursor over the changes, valid until the batch is next changed. */
  changes(): Changes {
    return new Changes(this.bytes, this.length, this.owners);
  }

  clear(): void {
    this.length = 0;
    this.values = 0;
    this.owners = [];
    this.owner = undefined;
    if (this.bytes.length > KEPT_BYTES) this.resize(FIRST_BYTES);
  }

  /** Writes a change as far as its key, leaves room for the rest, and returns where that goes. */
  private begin(tag: number, owner: string, space: number, key: Key, size: number): number {
    const isText = typeof key === 'string';
    if (!(isText || (Number.isSafeInteger(key) && key >= 0)) || (space & (SPACES - 1)) !== space) {
      throw new PostlaneError(
        'BAD_OPTION',
        `Cannot store key ${show(key)} in space ${show(space)}: a key is a string or a whole number of at least 0, and a space is from 0 to ${SPACES - 1}.`,
      );
    }
    const units = isText ? owner.length + key.length : owner.length;
    const needed = this.length + MAX_FIXED_BYTES + units * MAX_UNIT_BYTES + size;
    if (needed > this.bytes.length) this.grow(needed);
    const { bytes } = this;
    const start = this.length;
    let at = start + 2;
    if (owner === this.owner) {
      tag |= SAME_OWNER;
    } else {
      this.owner = owner;
      this.owners.push(owner);
      at = writeText(owner, bytes, at);
      bytes[at++] = END_OF_TEXT;
    }
    if (isText) {
      tag |= TEXT_KEY;
      at = writeText(key, bytes, at);
      bytes[at++] = END_OF_TEXT;
    } else {
      this.view.setFloat64(at, key + 0, true);
      at += 8;
    }
    bytes[start] = tag;
    bytes[start + 1] = space;
    return at;
  }

  private grow(needed: number): void {
    if (needed > MAX_BATCH_BYTES) {
      throw new PostlaneError(
        'MESSAGE_TOO_LARGE',
        `One commit cannot hold more than ${MAX_BATCH_BYTES} bytes. Store less at a time.`,
      );
    }
    this.resize(Math.min(MAX_BATCH_BYTES, Math.max(needed + FIRST_BYTES, this.bytes.length * 2)));
  }

  private resize(capacity: number): void {
    const bytes = Buffer.allocUnsafeSlow(capacity);
    this.bytes.copy(bytes, 0, 0, this.length);
    this.bytes = bytes;
    this.view = viewOf(bytes);
  }
}

/** Reads encoded changes in order. The fields describe the one that `next` last moved to. */
export class Changes {
  readonly bytes: Buffer;
  readonly view: DataView;
  /** `PUT`, `DELETE` or `DROP`. A drop has only an owner. */
  kind = 0;
  owner = '';
  space = 0;
  /** The key if it is a number. Otherwise −1, and its text is `bytes[keyStart..keyEnd)`. */
  number = -1;
  keyStart = 0;
  keyEnd = 0;
  expiresAt = 0;
  /** A put's value is `bytes[valueStart..end)`. */
  valueStart = 0;
  end = 0;
  private readonly length: number;
  private readonly owners: readonly string[] | undefined;
  private ownersRead = 0;

  constructor(bytes: Buffer, length: number = bytes.length, owners?: readonly string[]) {
    this.bytes = bytes;
    this.view = viewOf(bytes);
    this.length = length;
    this.owners = owners;
  }

  get key(): Key {
    return this.number < 0 ? readText(this.bytes, this.keyStart, this.keyEnd) : this.number;
  }

  /** A view of the batch's own bytes. */
  get value(): Buffer {
    return this.bytes.subarray(this.valueStart, this.end);
  }

  next(): boolean {
    const { bytes, view } = this;
    let at = this.end;
    if (at >= this.length) return false;
    const tag = bytes[at++];
    this.kind = tag & KIND;
    this.space = bytes[at++];
    if (!(tag & SAME_OWNER)) {
      const known = this.owners?.[this.ownersRead++];
      const end = this.endOfText(known === undefined ? at : at + known.length);
      this.owner = known ?? readText(bytes, at, end);
      at = end + 1;
    }
    if (tag & TEXT_KEY) {
      this.number = -1;
      this.keyStart = at;
      this.keyEnd = this.endOfText(at);
      at = this.keyEnd + 1;
    } else {
      this.number = view.getFloat64(at, true);
      at += 8;
    }
    this.expiresAt = tag & EXPIRES ? view.getFloat64(at, true) : 0;
    if (tag & EXPIRES) at += 8;
    if (this.kind === PUT) {
      this.valueStart = at + 4;
      at += 4 + view.getUint32(at, true);
    }
    this.end = at;
    return true;
  }

  private endOfText(at: number): number {
    const { bytes, length } = this;
    while (at < length && bytes[at] !== END_OF_TEXT) at++;
    return at;
  }
}
