import type { Memory } from '../memory.ts';

/** How the consumer merges the producers' lanes into one order. */
export type Algorithm = 'lanes' | 'slotqueue' | 'ltqueue';

/** A queue's shared memory and its geometry. Plain data: `postMessage` shares it. */
export interface SharedQueue {
  readonly algorithm: Algorithm;
  readonly producers: number;
  readonly laneBytes: number;
  readonly buffer: SharedArrayBuffer;
}

/** The writing end of one lane. One thread holds each rank. Every method is wait-free. */
export interface Producer {
  readonly memory: Memory;
  /** The longest record that this lane can carry. Once the lane has drained, it fits. */
  readonly maxRecordBytes: number;
  /** After `reserve`: the offset in `memory` up to which the record may be written. */
  readonly limit: number;
  /** The lane's tail: a byte count that wraps as a 32-bit integer. */
  readonly position: number;
  /**
   * The offset at which to write the next record, with at least `minBytes` before `limit`, or -1
   * when the lane is full. A reservation that is never published costs nothing.
   */
  reserve(minBytes: number): number;
  /** Enqueues the `length` bytes at the offset that the last `reserve` returned. */
  publish(length: number): void;
}

/** The reading end of a queue. One thread holds it. Every method is wait-free. */
export interface Consumer {
  readonly memory: Memory;
  /** The record in hand: where it is in `memory`, and which producer wrote it. */
  readonly offset: number;
  readonly length: number;
  readonly rank: number;
  /** Puts the oldest record in hand, where it stays until `release`. False when there is none. */
  take(): boolean;
  /** Marks the record in hand in shared memory, so that a successor can tell it was begun. */
  begin(): void;
  /** Removes the record in hand and frees its room. */
  release(): void;
  /**
   * For a successor, before its first `take`: puts in hand the record that the dead consumer had
   * begun and not released. False when there is none.
   */
  recover(): boolean;
  /** False only if `take` would find nothing. Changes nothing, and is cheap enough to spin on. */
  mayHaveRecords(): boolean;
  /** The head of a lane, comparable with its producer's `position`. */
  positionOf(rank: number): number;
}
