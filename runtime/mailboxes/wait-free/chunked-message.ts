import { memoryOf } from '../../../mailboxes/memory.ts';
import type { Producer } from '../../../mailboxes/wait-free/queue.ts';
import type { Encoded } from '../../messaging/serializer.ts';
import * as layout from './format.ts';

/**
 * A record too long for its lane, on its way through in pieces. The sender keeps it until the
 * actor has it whole, since the pieces that a dying worker had gathered die with it.
 */
export class ChunkedMessage {
  readonly message: Encoded;
  readonly serial: bigint;
  readonly ticket: number;
  /** The sender's count of bytes written to the lane, just after the first piece. */
  firstEnd = Infinity;
  private readonly bytes: Uint8Array;
  private sent = 0;

  /** `serial` is a number that this thread has given no other record. */
  constructor(message: Encoded, serial: number, isAsk: boolean) {
    const header = memoryOf(
      new Uint8Array(isAsk ? layout.ASK_HEADER_BYTES : layout.TELL_HEADER_BYTES),
    );
    header.view.setInt32(0, isAsk ? layout.ASK : layout.TELL, true);
    if (isAsk) header.view.setFloat64(layout.TICKET, serial, true);
    this.message = message;
    this.serial = BigInt(serial);
    this.ticket = serial;
    this.bytes = Buffer.concat([header.bytes, message.name, message.value]);
  }

  get isAllSent(): boolean {
    return this.sent === this.bytes.length;
  }

  startAgain(): void {
    this.sent = 0;
    this.firstEnd = Infinity;
  }

  /** Writes the next piece. Returns its length, to be published, or -1 for lack of room. */
  writePiece(lane: Producer): number {
    // A quarter of the lane, so that one piece is written while another is read.
    const most = Math.max((lane.maxRecordBytes >> 2) & ~7, 8);
    const run = this.bytes.subarray(this.sent, this.sent + most);
    const offset = lane.reserve(layout.PIECE_HEADER_BYTES + run.length);
    if (offset < 0) return -1;
    const { view, bytes } = lane.memory;
    view.setInt32(offset, layout.PIECE, true);
    view.setBigInt64(offset + layout.PIECE_SERIAL, this.serial, true);
    view.setUint32(offset + layout.PIECE_OFFSET, this.sent, true);
    view.setUint32(offset + layout.PIECE_TOTAL, this.bytes.length, true);
    bytes.set(run, offset + layout.PIECE_HEADER_BYTES);
    this.sent += run.length;
    return layout.PIECE_HEADER_BYTES + run.length;
  }
}
