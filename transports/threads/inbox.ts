import { type Memory, memoryOf } from '../../mailboxes/memory.ts';
import { openConsumer, tailOf } from '../../mailboxes/wait-free/open.ts';
import type { Consumer } from '../../mailboxes/wait-free/queue.ts';
import { Waker } from '../../mailboxes/wait-free/wakeup.ts';
import {
  LENGTH_BYTES,
  PIECE,
  PIECE_HEADER_BYTES,
  PIECE_OFFSET,
  PIECE_TOTAL,
  padded,
} from './chunk-format.ts';
import { roomWakeupOf, type SharedMemory, wakeupOf } from './shared-memory.ts';

/** Takes the records of an inbox. The bytes are valid only during the call, which must not throw. */
export interface Receiver {
  receive(from: number, memory: Memory, offset: number, end: number): void;
}

interface Sender {
  readonly room: Waker;
  readonly thread: Waker;
  /** Records have been taken from its lane since its wait for room was last looked at. */
  drained: boolean;
  /** The chunk that is arriving in pieces. */
  assembly: Memory | undefined;
}

/** The reading end of what other threads' writers write to this one. */
export class Inbox {
  private readonly sharedMemory: SharedMemory;
  private readonly rank: number;
  private readonly queue: Consumer;
  private readonly senders: Sender[];
  private readonly drained: Sender[] = [];

  constructor(sharedMemory: SharedMemory, rank: number) {
    this.sharedMemory = sharedMemory;
    this.rank = rank;
    this.queue = openConsumer(sharedMemory.inboxes[rank]);
    this.senders = Array.from({ length: sharedMemory.threads }, (_, from) => ({
      room: new Waker(roomWakeupOf(sharedMemory, from, rank)),
      thread: new Waker(wakeupOf(sharedMemory, from)),
      drained: false,
      assembly: undefined,
    }));
  }

  mayHaveRecords(): boolean {
    return this.queue.mayHaveRecords();
  }

  /** Hands over about `most` records at most, oldest first, and returns how many. */
  drain(receiver: Receiver, most: number): number {
    const { queue, drained } = this;
    const { memory } = queue;
    let count = 0;
    while (count < most && queue.take()) {
      const { rank, offset, length } = queue;
      const sender = this.senders[rank];
      if (memory.bytes[offset] === PIECE) count += this.unpack(receiver, sender);
      else receiver.receive(rank, memory, offset, offset + length);
      count++;
      queue.release();
      if (sender.drained) continue;
      sender.drained = true;
      drained.push(sender);
    }
    for (let sender = drained.pop(); sender !== undefined; sender = drained.pop()) {
      sender.drained = false;
      if (sender.room.isOwed()) sender.thread.wake();
    }
    return count;
  }

  /** Hands over everything up to the last record of a thread that has exited. */
  drainDead(receiver: Receiver, from: number): void {
    const tail = tailOf(this.sharedMemory.inboxes[this.rank], from);
    while (this.queue.positionOf(from) !== tail) this.drain(receiver, 1);
  }

  private unpack(receiver: Receiver, sender: Sender): number {
    const { memory, offset, length, rank } = this.queue;
    const at = memory.view.getUint32(offset + PIECE_OFFSET, true);
    const total = memory.view.getUint32(offset + PIECE_TOTAL, true);
    const body = offset + PIECE_HEADER_BYTES;
    const size = length - PIECE_HEADER_BYTES;
    if (size === total) return receiveAll(receiver, rank, memory, body, body + size);
    if (at === 0) sender.assembly = memoryOf(Buffer.allocUnsafeSlow(total));
    const { assembly } = sender;
    // The first pieces went to this thread's predecessor.
    if (assembly === undefined) return 0;
    assembly.bytes.set(memory.bytes.subarray(body, body + size), at);
    if (at + size < total) return 0;
    sender.assembly = undefined;
    return receiveAll(receiver, rank, assembly, 0, total);
  }
}

function receiveAll(
  receiver: Receiver,
  from: number,
  memory: Memory,
  start: number,
  end: number,
): number {
  let count = 0;
  for (let at = start; at < end; count++) {
    const length = memory.view.getUint32(at, true);
    at += LENGTH_BYTES;
    receiver.receive(from, memory, at, at + length);
    at += padded(length);
  }
  return count;
}
