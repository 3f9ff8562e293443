import { isUint8Array } from 'node:util/types';
import { PostlaneError } from '../errors.ts';
import { checkValue, rule } from '../validation.ts';
import { EnqueueCount, OpenGuard, wakeupOf } from './control.ts';
import { recordBytes } from './lane.ts';
import { openProducer } from './open.ts';
import type { Producer, SharedQueue } from './queue.ts';
import { Waker } from './wakeup.ts';

/** The writing end of one lane. */
export interface QueueProducer {
  /** The longest record that `offer` takes. */
  readonly maxRecordBytes: number;
  /**
   * How many records this rank has enqueued, under all its holders. It tells a successor whether
   * the `offer` that its predecessor died in took effect.
   */
  readonly enqueued: number;
  /** Enqueues a copy of `bytes`. False, with nothing enqueued, when the lane is full. */
  offer(bytes: Uint8Array): boolean;
}

const byteArray = rule('a Uint8Array or a Buffer', isUint8Array);

/** A producer that copies records in, counts them and wakes the consumer. */
export class RingingProducer implements QueueProducer {
  readonly maxRecordBytes: number;
  private readonly lane: Producer;
  private readonly guard: OpenGuard;
  private readonly enqueueCount: EnqueueCount;
  private readonly waker: Waker;

  constructor(shared: SharedQueue, control: SharedArrayBuffer, rank: number) {
    this.lane = openProducer(shared, rank);
    this.maxRecordBytes = this.lane.maxRecordBytes;
    this.guard = new OpenGuard(control, rank);
    this.enqueueCount = new EnqueueCount(control, rank, this.lane.position);
    this.waker = new Waker(wakeupOf(control));
    // A predecessor may have died between publishing and ringing.
    this.waker.wake();
  }

  get enqueued(): number {
    return this.enqueueCount.count;
  }

  offer(bytes: Uint8Array): boolean {
    checkValue('offer', 'bytes', bytes, byteArray);
    const { length } = bytes;
    if (length > this.maxRecordBytes) {
      throw new PostlaneError(
        'MESSAGE_TOO_LARGE',
        `offer: a record of ${length} bytes can never fit a lane that takes ${this.maxRecordBytes}. Split it, or raise laneBytes.`,
        { delivery: 'not-sent' },
      );
    }
    this.guard.check();
    const lane = this.lane;
    const offset = lane.reserve(length);
    if (offset < 0) return false;
    lane.memory.bytes.set(bytes, offset);
    this.enqueueCount.add((lane.position + recordBytes(length)) | 0);
    lane.publish(length);
    this.waker.wake();
    return true;
  }
}
