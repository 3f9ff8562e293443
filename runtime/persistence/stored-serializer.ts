import { PostlaneError } from '../../mailboxes/errors.ts';
import { memoryOf } from '../../mailboxes/memory.ts';
import { DEFAULT_MAX_BYTES } from '../../transports/codec/index.ts';
import type { Serializer } from '../messaging/serializer.ts';

/** V8 keeps a typed array up to this size on its heap, where it costs far less to make. */
const ON_HEAP_BYTES = 64;
const SCRATCH_BYTES = 64 * 1024;
/** Leaves room for the envelope in which a value travels between threads and nodes. */
const MAX_BYTES = DEFAULT_MAX_BYTES - 64 * 1024;

/** Payloads share these, as most are handled before the next batch closes. */
const SLAB_BYTES = 16 * 1024;
const SLAB_SPARE_BYTES = 512;

/** Every value that takes one byte: `undefined`, booleans, small integers. Nobody changes them. */
const SINGLE_BYTES = Array.from({ length: 256 }, (_, byte) => Uint8Array.of(byte));

/** Bytes that keep no slab alive. */
export const own = (bytes: Uint8Array): Uint8Array =>
  bytes.byteOffset > 0 ? new Uint8Array(bytes) : bytes;

/** `bytes`, if they are worth keeping for `pack` to write into. */
export const spareOf = (bytes: Uint8Array): Uint8Array | undefined =>
  bytes.length <= ON_HEAP_BYTES ? bytes : undefined;

function sameBytes(a: Uint8Array, b: Uint8Array, length: number = a.length): boolean {
  if (length !== b.length) return false;
  if (length > ON_HEAP_BYTES) return Buffer.compare(a.subarray(0, length), b) === 0;
  for (let i = 0; i < length; i++) if (a[i] !== b[i]) return false;
  return true;
}

/** Turns one thread's payloads, replies and states into bytes of their own, and back. */
export class StoredSerializer {
  private readonly values: Serializer;
  private readonly scratch = memoryOf(new Uint8Array(SCRATCH_BYTES));
  private slab = new ArrayBuffer(0);
  private slabMemory = memoryOf(new Uint8Array(0));
  private slabEnd = 0;

  constructor(values: Serializer) {
    this.values = values;
  }

  /**
   * Returns `previous` itself if that is what `value` comes to. `spare` is an earlier result that
   * nobody reads any more, and may be overwritten and returned.
   */
  pack(value: unknown, root: string, previous?: Uint8Array, spare?: Uint8Array): Uint8Array {
    const { bytes } = this.scratch;
    const length = this.values.encoder.write(value, this.scratch, 0, SCRATCH_BYTES, root);
    if (length < 0) return this.packLong(value, root, previous);
    if (previous !== undefined && sameBytes(bytes, previous, length)) return previous;
    if (length === 1) return SINGLE_BYTES[bytes[0]];
    if (length > ON_HEAP_BYTES) return new Uint8Array(bytes.subarray(0, length));
    const packed = spare?.length === length ? spare : new Uint8Array(length);
    for (let i = 0; i < length; i++) packed[i] = bytes[i];
    return packed;
  }

  /** Quicker than `pack`, but whoever keeps the result for long should `own` it. */
  packPayload(value: unknown): Uint8Array {
    if (this.slabEnd + SLAB_SPARE_BYTES > this.slab.byteLength) {
      this.slab = new ArrayBuffer(SLAB_BYTES);
      this.slabMemory = memoryOf(new Uint8Array(this.slab));
      // Past 0, which is how `own` tells a view of a slab.
      this.slabEnd = 1;
    }
    const start = this.slabEnd;
    const end = this.values.encoder.write(value, this.slabMemory, start, SLAB_BYTES, 'payload');
    if (end < 0) return this.pack(value, 'payload');
    this.slabEnd = end;
    return new Uint8Array(this.slab, start, end - start);
  }

  packError(error: unknown): Uint8Array {
    return this.values.encoder.encode(this.values.portable(error), 'error');
  }

  unpack(bytes: Uint8Array): unknown {
    return this.values.decoder.decode(bytes);
  }

  /** Whether two encodings hold one value. Those of a ref differ once its node has a new name. */
  isEquivalent(fresh: Uint8Array, stored: Uint8Array): boolean {
    return this.pack(this.unpack(stored), 'value', fresh) === fresh;
  }

  private packLong(value: unknown, root: string, previous: Uint8Array | undefined): Uint8Array {
    const packed = this.values.encoder.encode(value, root);
    if (packed.length <= MAX_BYTES)
      return previous && sameBytes(packed, previous) ? previous : packed;
    throw new PostlaneError(
      'MESSAGE_TOO_LARGE',
      `${root} takes ${packed.length} bytes, and a recoverable actor's limit is ${MAX_BYTES}. Split it, or keep its parts in \`this.table\`.`,
    );
  }
}
