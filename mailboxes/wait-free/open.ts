import { PostlaneError } from '../errors.ts';
import { checkValue, integer, oneOf, type Rule, rule } from '../options.ts';
import { findBegun, LaneWriter } from './lane.ts';
import { LanesConsumer } from './lanes.ts';
import { headWord, overhangBytes, queueBytes } from './layout.ts';
import type { Algorithm, Consumer, Producer, SharedQueue } from './queue.ts';

export const MIN_LANE_BYTES = 16;
export const MAX_LANE_BYTES = 2 ** 29;
export const MAX_PRODUCERS = 1024;

/** Each opening is also the repair of whatever a killed predecessor left half done. */
interface Ends {
  producer(shared: SharedQueue, rank: number): Producer;
  consumer(shared: SharedQueue): Consumer;
}

const ALGORITHMS: Partial<Record<Algorithm, Ends>> = {
  lanes: {
    producer: (shared, rank) => new LaneWriter(shared, rank),
    consumer: (shared) => new LanesConsumer(shared),
  },
};

/** What the options of a queue may hold, for the public functions that pass them on. */
export const QUEUE_RULES: Readonly<Record<'algorithm' | 'producers' | 'laneBytes', Rule>> = {
  algorithm: oneOf(...Object.keys(ALGORITHMS)),
  producers: integer(1, MAX_PRODUCERS),
  laneBytes: rule(
    `a power of two from ${MIN_LANE_BYTES} to ${MAX_LANE_BYTES}`,
    (value) =>
      integer(MIN_LANE_BYTES, MAX_LANE_BYTES).accepts(value) &&
      ((value as number) & ((value as number) - 1)) === 0,
  ),
};

/** An empty queue. Its pages are committed as records first reach them. */
export function createSharedQueue(options: Omit<SharedQueue, 'buffer'>): SharedQueue {
  const { algorithm, producers, laneBytes } = options;
  for (const name of ['algorithm', 'producers', 'laneBytes'] as const) {
    checkValue('A wait-free queue', name, options[name], QUEUE_RULES[name]);
  }
  if (overhangBytes(options) < laneBytes / 2) {
    throw new PostlaneError(
      'BAD_OPTION',
      `A wait-free queue: ${producers} lanes of ${laneBytes} bytes need more than the 2 GiB that one queue may span. Lower laneBytes.`,
    );
  }
  return { algorithm, producers, laneBytes, buffer: new SharedArrayBuffer(queueBytes(options)) };
}

/** Takes a rank. Its previous holder, if there was one, must have exited. */
export function openProducer(shared: SharedQueue, rank: number): Producer {
  checkValue('A wait-free queue', 'rank', rank, integer(0, shared.producers - 1));
  return (ALGORITHMS[shared.algorithm] as Ends).producer(shared, rank);
}

/** Takes the reading end. Its previous holder, if there was one, must have exited. */
export function openConsumer(shared: SharedQueue): Consumer {
  return (ALGORITHMS[shared.algorithm] as Ends).consumer(shared);
}

/**
 * Repeats a dead producer's announcement, so that the consumer finds all it published. Call it
 * after that thread has exited and before a successor opens the rank, then wake the consumer.
 */
export function repairProducer(shared: SharedQueue, rank: number): void {
  openProducer(shared, rank);
}

/** The head of a lane, comparable with its producer's `position`. Changes nothing. */
export function headOf(shared: SharedQueue, rank: number): number {
  return Atomics.load(new Int32Array(shared.buffer), headWord(rank));
}

/** The lane whose front record a dead consumer had begun and not released, or -1. */
export function begunRank(shared: SharedQueue): number {
  return findBegun(new Int32Array(shared.buffer), shared.producers);
}
