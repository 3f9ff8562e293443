import { parentPort, workerData } from 'node:worker_threads';
import { openConsumer, openProducer } from '../../dist/mailboxes/wait-free/open.js';
import { AmConsumer, AmProducer } from './amqueue.js';

const { role, queue, rank, producers, each, recordBytes, stallMs, gate, threads } = workerData;
const [ARRIVED, NEVER] = [0, 1];

const now = () => Number(process.hrtime.bigint()) / 1e6;

/** Returns when every thread has reached this round. */
function meet(round) {
  let arrived = Atomics.add(gate, ARRIVED, 1) + 1;
  Atomics.notify(gate, ARRIVED);
  while (arrived < round * threads) {
    Atomics.wait(gate, ARRIVED, arrived);
    arrived = Atomics.load(gate, ARRIVED);
  }
}

function enqueue(producer, number) {
  const offset = producer.reserve(recordBytes);
  if (offset < 0) throw new Error('The queue should hold a whole round');
  const { view } = producer.memory;
  view.setInt32(offset, rank, true);
  view.setInt32(offset + 4, number, true);
  view.setFloat64(offset + 8, number * 0.5, true);
  producer.publish(recordBytes);
}

function produce(producer, round) {
  meet(round);
  const start = now();
  for (let number = 0; number < each; number++) enqueue(producer, number);
  return { start, end: now() };
}

/** Sleeps just after the enqueue's first fetch-and-add, and starts the round from there. */
function stall(producer, round) {
  const { add } = Atomics;
  Atomics.add = (...args) => {
    Atomics.add = add;
    const old = add(...args);
    meet(round);
    Atomics.wait(gate, NEVER, 0, stallMs);
    return old;
  };
  enqueue(producer, 0);
  return {};
}

const unshared = new Int32Array(1);

/** A microsecond or two. Polling flat out would mostly measure the theft of cache lines. */
function pause() {
  for (let turn = 0; turn < 300; turn++) Atomics.load(unshared, 0);
}

function receive(consumer, next) {
  while (!consumer.take()) pause();
  const { offset, memory } = consumer;
  const from = memory.view.getInt32(offset, true);
  const number = memory.view.getInt32(offset + 4, true);
  if (number !== next[from]++ || memory.view.getFloat64(offset + 8, true) !== number * 0.5) {
    throw new Error(`Record ${number} of producer ${from} is torn or out of order`);
  }
  consumer.release();
}

/** Times the running producers' records. The stalled one's is checked, but not waited for. */
function consume(consumer, round) {
  const next = new Int32Array(producers + 1);
  meet(round);
  const start = now();
  receive(consumer, next);
  const first = now();
  for (let count = 1; count - next[producers] < producers * each; count++) receive(consumer, next);
  const end = now();
  if (stallMs && next[producers] === 0) receive(consumer, next);
  if (consumer.take() || next.subarray(0, producers).some((count) => count !== each)) {
    throw new Error(`Wrong counts: ${next}`);
  }
  return { start, first, end };
}

function open() {
  if (role === 'consume') return queue.algorithm ? openConsumer(queue) : new AmConsumer(queue);
  return queue.algorithm ? openProducer(queue, rank) : new AmProducer(queue);
}

const end = open();
const play = { produce, stall, consume }[role];
parentPort.on('message', (round) => parentPort.postMessage(play(end, round)));
