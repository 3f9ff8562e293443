import { type Memory, memoryOf } from '../../mailboxes/memory.ts';
import { reentered, tooLarge } from './failure.ts';
import { FAILED } from './format.ts';
import {
  type CodecOptions,
  checkCodecOptions,
  DEFAULT_MAX_BYTES,
  DEFAULT_MAX_DEPTH,
} from './options.ts';
import { writeString } from './scalars.ts';
import { ValueWriter } from './writer.ts';

const FIRST_SCRATCH_BYTES = 16 * 1024;
const KEPT_SCRATCH_BYTES = 1024 * 1024;
/** Each growth starts the value again, and untouched pages cost nothing, so grow steeply. */
const SCRATCH_GROWTH = 64;

/**
 * Turns values into bytes. Equal values with their keys in the same order give the same bytes,
 * whatever was written before. Throws `NOT_SERIALIZABLE` or `MESSAGE_TOO_LARGE`; what a getter
 * throws passes through.
 */
export class Encoder {
  private readonly maxBytes: number;
  private readonly writer: ValueWriter;
  private scratch: Memory | undefined = undefined;
  /** True while a getter or a proxy's trap might run. */
  private busy = false;

  constructor(options: CodecOptions = {}) {
    checkCodecOptions(options);
    this.maxBytes = options.maxBytes ?? DEFAULT_MAX_BYTES;
    this.writer = new ValueWriter(options.maxDepth ?? DEFAULT_MAX_DEPTH, options.extension);
  }

  /**
   * Writes straight into `target`. Returns the end offset, or -1 when the value does not fit before
   * `limit`. No byte outside `offset` to `limit` is touched; after a failure those inside are junk.
   * `root` names the value in errors: 'payload', 'reply', 'state'.
   */
  write(value: unknown, target: Memory, offset: number, limit: number, root: string): number {
    if (this.busy) throw reentered(root);
    const stop = Math.min(limit, offset + this.maxBytes, target.bytes.length);
    const end =
      typeof value === 'object' && value !== null
        ? this.writeObject(value, target, offset, stop)
        : this.writer.write(value, target, offset, stop, 0);
    return end >= 0 ? end : this.fail(stop - offset, root);
  }

  /** A fast path for message names and other strings, in the same format as `write`. */
  writeString(value: string, target: Memory, offset: number, limit: number): number {
    if (this.busy) throw reentered('A message');
    const stop = Math.min(limit, offset + this.maxBytes, target.bytes.length);
    const end = writeString(value, target, offset, stop);
    return end >= 0 ? end : this.fail(stop - offset, 'A string');
  }

  /** The value in bytes of its own. */
  encode(value: unknown, root: string): Uint8Array {
    this.scratch ??= memoryOf(Buffer.allocUnsafeSlow(FIRST_SCRATCH_BYTES));
    let scratch = this.scratch;
    for (;;) {
      const { bytes } = scratch;
      const end = this.write(value, scratch, 0, bytes.length, root);
      if (end >= 0) return new Uint8Array(new Uint8Array(bytes.buffer, 0, end));
      const size = Math.min(bytes.length * SCRATCH_GROWTH, this.maxBytes);
      scratch = memoryOf(Buffer.allocUnsafeSlow(size));
      if (size <= KEPT_SCRATCH_BYTES) this.scratch = scratch;
    }
  }

  private writeObject(value: object, target: Memory, offset: number, limit: number): number {
    this.busy = true;
    try {
      return this.writer.writeObject(value, target, offset, limit, 0);
    } finally {
      this.busy = false;
      this.writer.forgetSpans();
    }
  }

  private fail(room: number, root: string): number {
    const refusal = this.writer.takeFailure()?.toError(root);
    if (refusal !== undefined) throw refusal;
    if (room >= this.maxBytes) throw tooLarge(root, this.maxBytes);
    return FAILED;
  }
}
