/** Wait-free queues of bytes, from many worker threads to one. See docs/queues.md. */
import { isSharedArrayBuffer } from 'node:util/types';
import { checkOptions, checkValue, integer, rule } from '../validation.ts';
import { ParkingConsumer, type QueueConsumer } from './consumer.ts';
import { createControl } from './control.ts';
import { createSharedQueue, QUEUE_RULES } from './open.ts';
import { type QueueProducer, RingingProducer } from './producer.ts';
import type { Algorithm, SharedQueue } from './queue.ts';

export { PostlaneError } from '../errors.ts';
export type { QueueConsumer, QueueRecord } from './consumer.ts';
export type { QueueProducer } from './producer.ts';
export type { Algorithm } from './queue.ts';

/** The options of {@link createQueue}. */
export interface QueueOptions {
  /** How many threads may write, from 1 to 1,024. Their ranks count from 0. */
  readonly producers: number;
  /** Default `'lanes'`, the fastest. */
  readonly algorithm?: Algorithm | undefined;
  /** Each producer's room: a power of two, 1 MiB by default. */
  readonly laneBytes?: number | undefined;
}

/** A queue in shared memory. Plain data: give it to a worker in `workerData` or a message. */
export interface Queue {
  readonly algorithm: Algorithm;
  readonly producers: number;
  readonly laneBytes: number;
  /** Opaque. */
  readonly memory: readonly SharedArrayBuffer[];
}

const aQueue = rule('what createQueue returned, passed by workerData or postMessage', (value) => {
  const memory = (value as Partial<Queue> | null | undefined)?.memory;
  return Array.isArray(memory) && memory.length === 2 && memory.every(isSharedArrayBuffer);
});

function unpack(where: string, queue: Queue): [SharedQueue, SharedArrayBuffer] {
  checkValue(where, 'queue', queue, aQueue);
  const { algorithm, producers, laneBytes, memory } = queue;
  return [{ algorithm, producers, laneBytes, buffer: memory[0] }, memory[1]];
}

function takeRank(where: string, queue: Queue, rank: number): QueueProducer {
  const [shared, control] = unpack(where, queue);
  checkValue(where, 'rank', rank, integer(0, shared.producers - 1));
  return new RingingProducer(shared, control, rank);
}

/** Makes an empty queue. Memory is committed as records first reach it. */
export function createQueue(options: QueueOptions): Queue {
  checkOptions('createQueue', options, QUEUE_RULES, ['producers']);
  const { producers, algorithm = 'lanes', laneBytes = 2 ** 20 } = options;
  const { buffer } = createSharedQueue({ algorithm, producers, laneBytes });
  return { algorithm, producers, laneBytes, memory: [buffer, createControl(producers)] };
}

/** Takes the writing end of lane `rank`. An earlier holder must have exited; its records stay. */
export function openProducer(queue: Queue, rank: number): QueueProducer {
  return takeRank('openProducer', queue, rank);
}

/** Takes the reading end. An earlier holder must have exited; its record in hand comes first. */
export function openConsumer(queue: Queue): QueueConsumer {
  return new ParkingConsumer(...unpack('openConsumer', queue));
}

/**
 * After a producer's thread has exited, and before any successor starts: makes sure that its last
 * record reaches the consumer. `openProducer` does the same, so a rank that is reopened needs none.
 */
export function repairProducer(queue: Queue, rank: number): void {
  takeRank('repairProducer', queue, rank);
}
