import { PostlaneError } from '../errors.ts';
import { checkValue, integer, oneOf, type Rule, rule } from '../validation.ts';
import { IndexedConsumer } from './indexed.ts';
import { findBegun, LaneWriter } from './lane.ts';
import { LanesConsumer } from './lanes.ts';
import { headWord, overhangBytes, queueBytes, tailWord } from './layout.ts';
import { Tree, TreeProducer } from './ltqueue.ts';
import type { Algorithm, Consumer, Producer, SharedQueue } from './queue.ts';
import { SlotProducer, Slots } from './slotqueue.ts';

export const MIN_LANE_BYTES = 16;
const MAX_LANE_BYTES = 2 ** 29;
const MAX_PRODUCERS = 1024;

/** Each opening is also the repair of whatever a killed predecessor left half done. */
interface Ends {
  producer(shared: SharedQueue, rank: number): Producer;
  consumer(shared: SharedQueue): Consumer;
}

const ALGORITHMS: Readonly<Record<Algorithm, Ends>> = {
  lanes: {
    producer: (shared, rank) => new LaneWriter(shared, rank),
    consumer: (shared) => new LanesConsumer(shared),
  },
  slotqueue: {
    producer: (shared, rank) => new SlotProducer(shared, rank),
    consumer: (shared) => new IndexedConsumer(shared, new Slots(shared)),
  },
  ltqueue: {
    producer: (shared, rank) => new TreeProducer(shared, rank),
    consumer: (shared) => new IndexedConsumer(shared, new Tree(shared)),
  },
};

/** The size of a lane that must take at least `min` bytes. */
export const laneBytesFrom = (min: number): Rule =>
  rule(
    `a power of two from ${min} to ${MAX_LANE_BYTES}`,
    (value) =>
      integer(min, MAX_LANE_BYTES).accepts(value) && Number.isInteger(Math.log2(value as number)),
  );

/** What the options of a queue may hold, for the public functions that pass them on. */
export const QUEUE_RULES: Readonly<Record<'algorithm' | 'producers' | 'laneBytes', Rule>> = {
  algorithm: oneOf(...Object.keys(ALGORITHMS)),
  producers: integer(1, MAX_PRODUCERS),
  laneBytes: laneBytesFrom(MIN_LANE_BYTES),
};

// glibc maps a block this large afresh, so its pages are committed on first use and returned when
// it is freed. A smaller one may be recycled from the heap, zeroed whole, and never given back.
const ALWAYS_MAPPED_BYTES = 33 * 2 ** 20;
const WORTH_MAPPING_BYTES = 2 ** 20;

function reserve(bytes: number): SharedArrayBuffer {
  const pad = process.platform === 'linux' && bytes >= WORTH_MAPPING_BYTES;
  return new SharedArrayBuffer(pad ? Math.max(bytes, ALWAYS_MAPPED_BYTES) : bytes);
}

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
  return { algorithm, producers, laneBytes, buffer: reserve(queueBytes(options)) };
}

/** Takes a rank. Its previous holder, if there was one, must have exited. */
export function openProducer(shared: SharedQueue, rank: number): Producer {
  checkValue('A wait-free queue', 'rank', rank, integer(0, shared.producers - 1));
  return ALGORITHMS[shared.algorithm].producer(shared, rank);
}

/** Takes the reading end. Its previous holder, if there was one, must have exited. */
export function openConsumer(shared: SharedQueue): Consumer {
  return ALGORITHMS[shared.algorithm].consumer(shared);
}

/**
 * Repeats a dead producer's announcement, so that the consumer finds all it published. Call it
 * after that thread has exited and before a successor opens the rank, then wake the consumer.
 */
export function repairProducer(shared: SharedQueue, rank: number): void {
  openProducer(shared, rank);
}

/** Observers may ask often, and a view costs more than the read. */
const views = new WeakMap<SharedArrayBuffer, Int32Array>();

function wordsOf({ buffer }: SharedQueue): Int32Array {
  const words = views.get(buffer) ?? new Int32Array(buffer);
  views.set(buffer, words);
  return words;
}

/** The head of a lane, comparable with its producer's `position`. Any thread may ask. */
export function headOf(shared: SharedQueue, rank: number): number {
  return Atomics.load(wordsOf(shared), headWord(rank));
}

/** The tail of a lane: its producer's `position`. Any thread may ask. */
export function tailOf(shared: SharedQueue, rank: number): number {
  return Atomics.load(wordsOf(shared), tailWord(rank));
}

/** The lane whose front record a dead consumer had begun and not released, or -1. */
export function begunRank(shared: SharedQueue): number {
  return findBegun(wordsOf(shared), shared.producers);
}
