import { onAbort } from '../abort.ts';
import { PostlaneError } from '../errors.ts';
import { clearInterval, monotonicNow, setInterval } from '../timers.ts';
import { abortSignal, checkOptions, MAX_DELAY_MS, timeout } from '../validation.ts';
import { CONSUMER, OpenGuard, wakeupOf } from './control.ts';
import { openConsumer } from './open.ts';
import type { Consumer, SharedQueue } from './queue.ts';
import { Sleeper, Waker } from './wakeup.ts';

/** A record as the consumer receives it. */
export interface QueueRecord {
  /** A copy, yours to keep. */
  readonly bytes: Buffer;
  /** The producer that offered it. */
  readonly rank: number;
  /** True when an earlier consumer had this record in hand and never released it. */
  readonly redelivered: boolean;
}

/**
 * The reading end of a queue. A record stays in hand, and in the queue, until `release` or the
 * next `poll`, `wait` or `waitSync`. If the thread dies first, its successor gets that record.
 */
export interface QueueConsumer {
  /** The oldest record, or `undefined` when there is none. */
  poll(): QueueRecord | undefined;
  /** The oldest record, or `undefined` after `timeoutMs`. Keeps the thread alive meanwhile. */
  wait(options?: {
    readonly timeoutMs?: number | undefined;
    readonly signal?: AbortSignal | undefined;
  }): Promise<QueueRecord | undefined>;
  /** Like `wait`, but blocks the thread, with its timers and I/O. */
  waitSync(options?: { readonly timeoutMs?: number | undefined }): QueueRecord | undefined;
  /** Removes the record in hand, if there is one, and frees its room. */
  release(): void;
}

const WAIT_SYNC_RULES = { timeoutMs: timeout };
const WAIT_RULES = { timeoutMs: timeout, signal: abortSignal };

/** A consumer that copies records out and parks on the wakeup. */
export class ParkingConsumer implements QueueConsumer {
  private readonly queue: Consumer;
  private readonly guard: OpenGuard;
  private readonly sleeper: Sleeper;
  private readonly waker: Waker;
  private readonly hasWork = (): boolean => this.queue.mayHaveRecords();
  private owesRedelivery: boolean;
  private isHolding = false;
  private isWaiting = false;

  constructor(shared: SharedQueue, control: SharedArrayBuffer) {
    this.guard = new OpenGuard(control, CONSUMER);
    this.queue = openConsumer(shared);
    this.sleeper = new Sleeper(wakeupOf(control));
    this.waker = new Waker(wakeupOf(control));
    this.owesRedelivery = this.queue.recover();
    // A predecessor that is in fact alive and waiting must learn that it has been replaced.
    this.waker.ring();
  }

  poll(): QueueRecord | undefined {
    if (this.isWaiting) {
      throw new PostlaneError(
        'NOT_ALLOWED',
        'This consumer is already waiting for a record. Await that wait() before asking for another.',
      );
    }
    return this.next();
  }

  waitSync(options?: { timeoutMs?: number }): QueueRecord | undefined {
    if (options !== undefined) checkOptions('waitSync', options, WAIT_SYNC_RULES);
    let record = this.poll();
    if (record) return record;
    const deadline = monotonicNow() + (options?.timeoutMs ?? Infinity);
    while (!record && monotonicNow() < deadline) {
      if (this.sleeper.park(this.hasWork)) this.sleeper.waitSync(deadline - monotonicNow());
      this.sleeper.unpark();
      record = this.next();
    }
    return record;
  }

  async wait(options?: {
    timeoutMs?: number;
    signal?: AbortSignal;
  }): Promise<QueueRecord | undefined> {
    if (options !== undefined) checkOptions('wait', options, WAIT_RULES);
    throwIfAborted(options?.signal);
    return this.poll() ?? this.sleep(options?.timeoutMs ?? Infinity, options?.signal);
  }

  release(): void {
    this.guard.check();
    if (!this.isHolding) return;
    this.isHolding = false;
    this.queue.release();
  }

  private next(): QueueRecord | undefined {
    this.release();
    const queue = this.queue;
    if (!queue.take()) return undefined;
    const bytes = Buffer.allocUnsafe(queue.length);
    queue.memory.bytes.copy(bytes, 0, queue.offset, queue.offset + queue.length);
    queue.begin();
    const redelivered = this.owesRedelivery;
    this.owesRedelivery = false;
    this.isHolding = true;
    return { bytes, rank: queue.rank, redelivered };
  }

  private async sleep(timeoutMs: number, signal?: AbortSignal): Promise<QueueRecord | undefined> {
    const deadline = monotonicNow() + timeoutMs;
    const interrupt = (): void => this.waker.ring();
    // `Atomics.waitAsync` alone would let the thread exit.
    const keepAlive = setInterval(() => {}, MAX_DELAY_MS);
    const unlisten = signal && onAbort(signal, interrupt);
    this.isWaiting = true;
    try {
      let record: QueueRecord | undefined;
      while (!record && monotonicNow() < deadline) {
        if (this.sleeper.park(this.hasWork)) await this.sleeper.wait(deadline - monotonicNow());
        // The wakeup is a successor's by now, if there is one.
        this.guard.check();
        this.sleeper.unpark();
        throwIfAborted(signal);
        record = this.next();
      }
      return record;
    } finally {
      this.isWaiting = false;
      unlisten?.();
      clearInterval(keepAlive);
    }
  }
}

function throwIfAborted(signal?: AbortSignal): void {
  if (!signal?.aborted) return;
  throw new PostlaneError('ABORTED', 'wait: aborted by its signal. No record was taken.', {
    cause: signal.reason,
  });
}
