import { type Memory, memoryOf } from '../../mailboxes/memory.ts';
import { openProducer } from '../../mailboxes/wait-free/open.ts';
import type { Producer } from '../../mailboxes/wait-free/queue.ts';
import { Sleeper, Waker } from '../../mailboxes/wait-free/wakeup.ts';
import {
  LENGTH_BYTES,
  PIECE,
  PIECE_HEADER_BYTES,
  PIECE_OFFSET,
  PIECE_TOTAL,
  padded,
} from './chunk-format.ts';
import { roomWakeupOf, type SharedMemory, wakeupOf } from './shared-memory.ts';

/** Somewhere to write a record in place: a lane, a writer, a link. */
export type Sink = Pick<Producer, 'memory' | 'limit' | 'reserve' | 'publish'>;

interface Chunk {
  readonly memory: Memory;
  used: number;
  sent: number;
}

const CHUNK_BYTES = 16 * 1024;

/**
 * One thread's ordered pipe into another's inbox, for records of any size. What finds the lane full
 * is spilled here until there is room, so writing never fails: the caller's credits are the limit.
 * A spilled record is lost if this thread dies.
 */
export class InboxWriter implements Sink {
  memory: Memory;
  limit = 0;
  spilledBytes = 0;
  private readonly lane: Producer;
  private readonly reader: Waker;
  private readonly room: Sleeper;
  private readonly onSpill: (writer: InboxWriter) => void;
  private readonly chunks: Chunk[] = [];

  constructor(
    sharedMemory: SharedMemory,
    from: number,
    to: number,
    onSpill: (writer: InboxWriter) => void,
  ) {
    this.lane = openProducer(sharedMemory.inboxes[to], from);
    this.memory = this.lane.memory;
    this.reader = new Waker(wakeupOf(sharedMemory, to));
    this.room = new Sleeper(roomWakeupOf(sharedMemory, from, to));
    this.onSpill = onSpill;
  }

  reserve(minBytes: number): number {
    if (this.chunks.length > 0) return this.reserveSpill(minBytes);
    const offset = this.lane.reserve(minBytes);
    if (offset < 0) return this.openChunk(minBytes);
    this.limit = this.lane.limit;
    return offset;
  }

  publish(length: number): void {
    if (this.chunks.length === 0) {
      this.lane.publish(length);
      this.reader.wake();
      return;
    }
    const chunk = this.chunks[this.chunks.length - 1];
    chunk.memory.view.setUint32(chunk.used, length, true);
    chunk.used += LENGTH_BYTES + padded(length);
    this.spilledBytes += LENGTH_BYTES + padded(length);
  }

  get isSpilling(): boolean {
    return this.chunks.length > 0;
  }

  /** Moves spilled records into the lane while there is room. True when it moved any. */
  readonly flush = (): boolean => {
    const { lane, chunks } = this;
    const before = this.spilledBytes;
    while (chunks.length > 0) {
      const chunk = chunks[0];
      if (chunk.sent === chunk.used) {
        chunks.shift();
        continue;
      }
      const left = chunk.used - chunk.sent;
      const offset = lane.reserve(PIECE_HEADER_BYTES + Math.min(left, CHUNK_BYTES));
      if (offset < 0) break;
      this.writePiece(chunk, offset, Math.min(left, lane.limit - offset - PIECE_HEADER_BYTES));
    }
    if (chunks.length === 0) {
      this.memory = lane.memory;
      this.room.unpark();
    }
    return this.spilledBytes < before;
  };

  /** Asks to be woken when the lane has room. False when it has some already. */
  awaitRoom(): boolean {
    return !this.isSpilling || this.room.park(this.flush);
  }

  private writePiece(chunk: Chunk, offset: number, length: number): void {
    const { bytes, view } = this.lane.memory;
    view.setUint32(offset, PIECE, true);
    view.setUint32(offset + PIECE_OFFSET, chunk.sent, true);
    view.setUint32(offset + PIECE_TOTAL, chunk.used, true);
    bytes.set(
      chunk.memory.bytes.subarray(chunk.sent, chunk.sent + length),
      offset + PIECE_HEADER_BYTES,
    );
    chunk.sent += length;
    this.spilledBytes -= length;
    this.lane.publish(PIECE_HEADER_BYTES + length);
    this.reader.wake();
  }

  private reserveSpill(minBytes: number): number {
    const chunk = this.chunks[this.chunks.length - 1];
    const offset = chunk.used + LENGTH_BYTES;
    // A chunk that has begun to cross has announced its length, and takes no more.
    if (chunk.sent === 0 && offset + minBytes <= chunk.memory.bytes.length) return offset;
    this.flush();
    return this.isSpilling ? this.openChunk(minBytes) : this.reserve(minBytes);
  }

  private openChunk(minBytes: number): number {
    this.limit = Math.max(CHUNK_BYTES, LENGTH_BYTES + padded(minBytes));
    this.memory = memoryOf(Buffer.allocUnsafeSlow(this.limit));
    if (this.chunks.push({ memory: this.memory, used: 0, sent: 0 }) === 1) this.onSpill(this);
    return LENGTH_BYTES;
  }
}
