import { type Memory, memoryOf } from '../../mailboxes/memory.ts';
import {
  HEADER_BYTES,
  LENGTH_BYTES,
  MAX_FRAME_BYTES,
  malformed,
  PART,
  RECORDS,
  writeHeader,
} from './frames.ts';

const RECORD_AT = HEADER_BYTES + LENGTH_BYTES;
/** The most that one frame carries of one record. */
const MAX_PAYLOAD_BYTES = MAX_FRAME_BYTES - RECORD_AT;
/** Charged for each frame's objects, so that tiny frames cannot outgrow the limits. */
const FRAME_OVERHEAD_BYTES = 160;
const NO_MEMORY = memoryOf(new Uint8Array(0));

interface Frame {
  /** A whole `RECORDS` frame, or the payload of a `SESSION_ENDED`. */
  readonly bytes: Buffer;
  /** How many records end in it. */
  readonly records: number;
  /** The record that this is a part of. */
  readonly whole: Buffer | undefined;
}

/**
 * One session's outgoing frames, from the one being filled back to the oldest unacknowledged.
 * Records are written in place, into chunks that successive frames share. No chunk is used twice,
 * because a dying socket may still be reading it.
 */
export class ResendBuffer {
  memory: Memory = NO_MEMORY;
  limit = 0;
  /** The open frame spans `start` to `end` in `memory`, with room for its header. */
  private start = 0;
  private end = HEADER_BYTES;
  private openRecords = 0;
  /** Frame number `acknowledged + 1` comes first. */
  private readonly frames: Frame[] = [];
  private sealedBytes = 0;
  private acknowledged = 0;
  private sent = 0;

  get bytes(): number {
    return this.sealedBytes + this.end - this.start - HEADER_BYTES;
  }

  get records(): number {
    return this.frames.reduce((sum, { records }) => sum + records, this.openRecords);
  }

  get hasUnsent(): boolean {
    return this.openRecords > 0 || this.sent < this.acknowledged + this.frames.length;
  }

  /** Where the next record goes, or -1 if it needs `renew` first. */
  reserve(minBytes: number): number {
    const offset = this.end + LENGTH_BYTES;
    return offset + minBytes <= this.limit ? offset : -1;
  }

  /** Opens a frame in a new chunk, which is longer than a frame only if `minBytes` needs that. */
  renew(minBytes: number): number {
    this.seal();
    this.use(memoryOf(Buffer.allocUnsafeSlow(Math.max(MAX_FRAME_BYTES, RECORD_AT + minBytes))));
    return RECORD_AT;
  }

  publish(length: number): void {
    if (this.limit > MAX_FRAME_BYTES) {
      this.publishFromLongChunk(length);
      return;
    }
    this.memory.view.setUint32(this.end, length, true);
    this.end += LENGTH_BYTES + length;
    this.openRecords++;
  }

  /** Only while `hasUnsent`: the next frame for the socket, acknowledging `received` frames. */
  next(received: number): Buffer {
    if (this.sent === this.acknowledged + this.frames.length) this.seal();
    const { bytes, whole } = this.frames[this.sent++ - this.acknowledged];
    if (!whole) return writeHeader(bytes, RECORDS, this.sent, received);
    const part = Buffer.allocUnsafe(RECORD_AT + bytes.length);
    part.writeUInt32LE(whole.length, HEADER_BYTES);
    bytes.copy(part, RECORD_AT);
    return writeHeader(part, PART, this.sent, received);
  }

  /** Forgets the first `count` frames of the session. */
  acknowledge(count: number): void {
    if (count === this.acknowledged) return;
    if (count < this.acknowledged || count > this.sent) {
      throw malformed(
        `${count} frames were acknowledged, after ${this.acknowledged} of the ${this.sent} sent`,
      );
    }
    for (const { bytes } of this.frames.splice(0, count - this.acknowledged)) {
      this.sealedBytes -= bytes.length + FRAME_OVERHEAD_BYTES;
    }
    this.acknowledged = count;
  }

  /** For a new socket: carries on after the `count` frames that the peer has. */
  resumeAfter(count: number): void {
    this.acknowledge(count);
    this.sent = this.acknowledged;
  }

  /** Empties the buffer for good. */
  abandon(): void {
    this.use(NO_MEMORY);
    this.frames.length = this.sealedBytes = this.openRecords = 0;
  }

  private use(memory: Memory): void {
    this.memory = memory;
    this.limit = memory.bytes.length;
    this.start = 0;
    this.end = HEADER_BYTES;
  }

  private seal(): void {
    if (this.openRecords === 0) return;
    this.keep(this.memory.bytes.subarray(this.start, this.end), this.openRecords, undefined);
    this.openRecords = 0;
    this.start = this.end;
    this.end += HEADER_BYTES;
  }

  private keep(bytes: Buffer, records: number, whole: Buffer | undefined): void {
    this.frames.push({ bytes, records, whole });
    this.sealedBytes += bytes.length + FRAME_OVERHEAD_BYTES;
  }

  /** A long chunk holds one record, which is copied out if it would pin far more than its size. */
  private publishFromLongChunk(length: number): void {
    const written = this.memory.bytes.subarray(RECORD_AT, RECORD_AT + length);
    if (length <= MAX_PAYLOAD_BYTES) {
      const offset = this.renew(length);
      written.copy(this.memory.bytes, offset);
      this.publish(length);
      return;
    }
    const whole = length * 2 < this.limit ? Buffer.from(written) : written;
    this.use(NO_MEMORY);
    for (let from = 0; from < length; from += MAX_PAYLOAD_BYTES) {
      const to = Math.min(length, from + MAX_PAYLOAD_BYTES);
      this.keep(whole.subarray(from, to), to === length ? 1 : 0, whole);
    }
  }
}
