import { PostlaneError } from '../../mailboxes/errors.ts';
import { type Memory, memoryOf } from '../../mailboxes/memory.ts';
import type { RecordVisitor } from './link.ts';

// The frames that follow authentication. docs/wire-format.md has their layout.
export const OFFER = 1;
export const ACCEPT = 2;
export const STALE = 3;
export const RECORDS = 4;
export const PART = 5;
export const ACK = 6;
export const PING = 7;
export const GOODBYE = 8;
export const ABORT = 9;

const COUNT_BYTES = 6;
const NUMBER_AT = 1;
const RECEIVED_AT = NUMBER_AT + COUNT_BYTES;
export const HEADER_BYTES = RECEIVED_AT + COUNT_BYTES;
export const LENGTH_BYTES = 4;
export const SESSION_ID_BYTES = 16;
export const MAX_FRAME_BYTES = 64 * 1024;
/** The largest message, and room for whatever addresses it. */
export const MAX_RECORD_BYTES = 65 * 2 ** 20;

export const malformed = (problem: string): PostlaneError =>
  new PostlaneError('PROTOCOL_ERROR', problem);

export interface Header {
  readonly type: number;
  /** Of `RECORDS` and `SESSION_ENDED`, the frame's number, from 1. Of `OFFER`, its turn. */
  readonly number: number;
  /** How many numbered frames the sender has received. */
  readonly received: number;
}

export function writeHeader(frame: Buffer, type: number, number: number, received: number): Buffer {
  frame[0] = type;
  frame.writeUIntLE(number, NUMBER_AT, COUNT_BYTES);
  frame.writeUIntLE(received, RECEIVED_AT, COUNT_BYTES);
  return frame;
}

export function readHeader(frame: Buffer): Header {
  if (frame.length < HEADER_BYTES)
    throw malformed(`a frame of ${frame.length} bytes has no header`);
  return {
    type: frame[0],
    number: frame.readUIntLE(NUMBER_AT, COUNT_BYTES),
    received: frame.readUIntLE(RECEIVED_AT, COUNT_BYTES),
  };
}

/** A frame that is not kept for resending. */
export function controlFrame(type: number, received: number, body = ''): Buffer {
  const frame = Buffer.allocUnsafe(HEADER_BYTES + Buffer.byteLength(body));
  frame.write(body, HEADER_BYTES);
  return writeHeader(frame, type, 0, received);
}

/** One side's view of a session, exchanged on each new socket. Ids are in hexadecimal. */
export interface Join extends Header {
  readonly id: string;
  /** The id of the other side's session, once the two have met. */
  readonly partner: string | undefined;
}

const PARTNER_AT = HEADER_BYTES + SESSION_ID_BYTES;
const JOIN_BYTES = PARTNER_AT + SESSION_ID_BYTES;

export function joinFrame({ type, number, received, id, partner = '' }: Join): Buffer {
  const frame = Buffer.alloc(JOIN_BYTES);
  frame.write(id, HEADER_BYTES, 'hex');
  frame.write(partner, PARTNER_AT, 'hex');
  return writeHeader(frame, type, number, received);
}

export function readJoin(frame: Buffer, ...types: number[]): Join {
  if (frame.length !== JOIN_BYTES || !types.includes(frame[0])) {
    throw malformed(
      `a frame of type ${frame[0]} and ${frame.length} bytes came before the session`,
    );
  }
  const partner = frame.toString('hex', PARTNER_AT);
  return {
    ...readHeader(frame),
    id: frame.toString('hex', HEADER_BYTES, PARTNER_AT),
    partner: /^0+$/.test(partner) ? undefined : partner,
  };
}

/** Turns one session's numbered frames back into records. Bad input is a `PROTOCOL_ERROR`. */
export class FrameReader {
  /** How many frames have been read to their end. */
  received = 0;
  private stopped = false;
  private whole: Buffer | undefined;
  private filled = 0;

  read(frame: Buffer, { type, number }: Header, sink: { receive: RecordVisitor }): void {
    if (number !== this.received + 1) {
      throw malformed(`frame ${number} came after frame ${this.received}`);
    }
    if (type === PART) this.readPart(frame, sink);
    else if (this.whole) throw malformed('records came between the parts of another');
    else this.readRecords(memoryOf(frame), sink);
    this.received++;
  }

  /** Delivers nothing more, not even the rest of the frame in hand. */
  stop(): void {
    this.stopped = true;
    this.whole = undefined;
  }

  private readRecords(memory: Memory, sink: { receive: RecordVisitor }): void {
    const { view } = memory;
    const end = view.byteLength;
    let offset = HEADER_BYTES;
    while (offset < end && !this.stopped) {
      if (end - offset < LENGTH_BYTES) throw malformed('a frame ends inside a length');
      const length = view.getUint32(offset, true);
      offset += LENGTH_BYTES;
      if (length > end - offset) throw malformed(`a record of ${length} bytes overruns its frame`);
      sink.receive(memory, offset, length);
      offset += length;
    }
  }

  private readPart(frame: Buffer, sink: { receive: RecordVisitor }): void {
    const start = HEADER_BYTES + LENGTH_BYTES;
    if (frame.length <= start) throw malformed('a part is empty');
    const length = frame.readUInt32LE(HEADER_BYTES);
    if (length > MAX_RECORD_BYTES) {
      throw malformed(`a record of ${length} bytes is over the limit of ${MAX_RECORD_BYTES}`);
    }
    const whole = this.whole ?? Buffer.allocUnsafeSlow(length);
    if (length !== whole.length || frame.length - start > length - this.filled) {
      throw malformed('a part does not fit its record');
    }
    this.whole = whole;
    this.filled += frame.copy(whole, this.filled, start);
    if (this.filled < length) return;
    this.whole = undefined;
    this.filled = 0;
    sink.receive(memoryOf(whole), 0, length);
  }
}
