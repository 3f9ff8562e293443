import type { Delivery } from '../errors.ts';
import type { Memory } from '../memory.ts';
import type { RecordVisitor } from './blocks.ts';
import type { Message } from './messages.ts';

/** Time, as the queues use it. */
export interface Clock {
  /** Milliseconds since 1970. Only speeds up a takeover: nothing relies on clocks agreeing. */
  now(): number;
  /** Runs `task` once the work now pending is done. */
  soon(task: () => void): void;
  /** Runs `task` after `delayMs`, unless the returned function is called first. */
  after(delayMs: number, task: () => void): () => void;
}

/** What the queues of one node are handed. */
export interface QueueEnvironment {
  /**
   * Carries `message` to `node`: once and in order, or else both nodes hear `peerDown` before any
   * later message arrives. It neither throws nor calls back.
   */
  send(node: string, message: Message): void;
  readonly clock: Clock;
  /** Numbers in [0, 1), for choosing quorums. */
  random(): number;
}

/** The writing end of a distributed queue. Records are numbered from 0. */
export interface Producer {
  /** After `reserve`: where to write. It changes, so read it again after each `reserve`. */
  readonly memory: Memory;
  /** After `reserve`: the offset in `memory` up to which the record may be written. */
  readonly limit: number;
  readonly maxRecordBytes: number;
  /** How many records have been published. */
  readonly published: number;
  /** How many of them have their place in the queue's order, or are on a quorum of replicas. */
  readonly enqueued: number;
  /** How many of them this node still has to keep. They count against the capacity. */
  readonly outstanding: number;
  readonly closed: boolean;
  /**
   * The offset at which to write the next record, with at least `minBytes` before `limit`; or -1
   * when full (and then `room` follows) or closed. An unused reservation costs nothing.
   */
  reserve(minBytes: number): number;
  /** Adds the `length` bytes at the reserved offset. Records pending together share an enqueue. */
  publish(length: number): void;
  /** Leaves at once. What is outstanding is reported as lost. */
  close(): void;
}

/** Records that the producer has given up. */
export interface Loss {
  /** The number of the first of them. */
  readonly first: number;
  readonly records: number;
  readonly delivery: Delivery;
  visit(visitor: RecordVisitor): void;
}

/**
 * `'closed'`: by `close`. `'consumer-gone'`: the queue was closed, does not exist, or died with
 * its node. `'crowded'`: it has as many producers as it takes.
 */
export type CloseReason = 'closed' | 'consumer-gone' | 'crowded';

export interface ProducerListener {
  /** `enqueued` has risen, or `outstanding` has fallen. */
  progress(): void;
  /** Some room has been freed since `reserve` returned -1. */
  room(): void;
  lost(loss: Loss): void;
  /** The last call, after any `lost`. */
  closed(reason: CloseReason): void;
}

/** The reading end of a distributed queue. */
export interface Consumer {
  /** The record in hand: where it is in `memory`. Its bytes are never overwritten. */
  readonly memory: Memory;
  readonly offset: number;
  readonly length: number;
  /** Records known to be waiting, wherever they are, with the one in hand. */
  readonly depth: number;
  /** The bytes fetched, or asked for, ahead of the block in hand. */
  readonly heldBytes: number;
  /** True when no reachable record is known of: nothing is on its way. */
  readonly isEmpty: boolean;
  /**
   * Puts the oldest record in hand, where it stays until `release`. False when it is not on this
   * node yet, or there is none, and then `wake` follows when there is one.
   */
  take(): boolean;
  /** Removes the record in hand and frees its room. */
  release(): void;
  /** Returns a test of whether all reachable records that are known of now have been released. */
  barrier(): () => boolean;
  /** Calls `done` once every record that a producer now counts as enqueued is known of. */
  catchUp(done: () => void): void;
  /**
   * Stops consuming. Lanes' producers report what is left as lost. Replicas keep it for a successor
   * unless `discard` is set; the promise waits, up to the deadline, for a quorum to have the marks.
   */
  close(options?: { discard?: boolean }): Promise<void>;
}

export type QueueEvent =
  /** A sender's lane, holding `records`, is passed over; is taken up again; is gone for good. */
  | {
      readonly type: 'lane-skipped' | 'lane-resumed' | 'lane-lost';
      readonly node: string;
      readonly records: number;
    }
  /** No replica asked had these records of a producer. They will never be delivered. */
  | {
      readonly type: 'gap';
      readonly producer: string;
      readonly first: number;
      readonly records: number;
    }
  | { readonly type: 'replica-skipped' | 'replica-resumed'; readonly node: string }
  /** Another consumer has taken the queue over, and this one is closed. */
  | { readonly type: 'superseded' };

export interface ConsumerListener {
  /** `take` would now succeed. Called once after each run of failed ones. */
  wake(): void;
  report(event: QueueEvent): void;
}

/** A producer or consumer, as its node sees it. */
export interface Endpoint {
  receive(from: string, message: Message): void;
  peerDown(node: string, isGone: boolean): void;
  close(): unknown;
  /** Limits the time that a `close` still waits for other nodes. */
  hurry?(timeoutMs: number): void;
}
