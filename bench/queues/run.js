/*
 * The microbenchmark of the thesis on distributed MPSC queues, on threads: producers share out a
 * fixed number of records while one consumer dequeues and checks them. Build first.
 *
 *   node bench/queues/run.js [--records N] [--producers 1,2,4] [--queues lanes,amqueue]
 */
import { once } from 'node:events';
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
import { createSharedQueue } from '../../dist/mailboxes/wait-free/open.js';
import { createAmQueue } from './amqueue.js';

const RECORD_BYTES = 16;
const HEADER_BYTES = 8;
const WARM_UPS = 2;
const ROUNDS = 5;
const STALL_MS = 100;

const { values: options } = parseArgs({
  options: {
    records: { type: 'string', default: '400000' },
    producers: { type: 'string', default: '1,2,4' },
    queues: { type: 'string', default: 'lanes,slotqueue,ltqueue,amqueue' },
  },
});

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

/** Large enough for a whole round, so that no enqueue waits for room. */
function create(algorithm, lanes, each) {
  if (algorithm === 'amqueue') return createAmQueue(lanes * each, RECORD_BYTES);
  const laneBytes = 2 ** Math.ceil(Math.log2(each * (HEADER_BYTES + RECORD_BYTES)));
  return createSharedQueue({ algorithm, producers: lanes, laneBytes });
}

async function measure(algorithm, producers, stallMs) {
  const each = Math.ceil(Number(options.records) / producers);
  const total = each * producers;
  const roles = [...Array(producers).fill('produce'), ...(stallMs ? ['stall'] : []), 'consume'];
  const shared = {
    queue: create(algorithm, roles.length - 1, each),
    gate: new Int32Array(new SharedArrayBuffer(8)),
    threads: roles.length,
    recordBytes: RECORD_BYTES,
    producers,
    each,
    stallMs,
  };
  const workers = roles.map(
    (role, rank) =>
      new Worker(new URL('./thread.js', import.meta.url), {
        workerData: { ...shared, role, rank },
      }),
  );
  const rounds = [];
  for (let round = 1; round <= WARM_UPS + ROUNDS; round++) {
    for (const worker of workers) worker.postMessage(round);
    const spans = (await Promise.all(workers.map((worker) => once(worker, 'message')))).flat();
    const writers = spans.slice(0, producers);
    const reader = spans.at(-1);
    const first = Math.min(...writers.map(({ start }) => start));
    rounds.push([
      total / (Math.max(...writers.map(({ end }) => end)) - first) / 1e3,
      (writers.reduce((sum, { start, end }) => sum + end - start, 0) / total) * 1e6,
      total / (reader.end - reader.start) / 1e3,
      ((reader.end - reader.start) / total) * 1e6,
      total / (reader.end - first) / 1e3,
      reader.first - first,
    ]);
  }
  await Promise.all(workers.map((worker) => worker.terminate()));
  const timed = rounds.slice(WARM_UPS);
  return timed[0].map((_, column) => median(timed.map((figures) => figures[column])));
}

const print = (...cells) => console.log(`| ${cells.join(' | ')} |`);

console.log(`Node ${process.version}, ${availableParallelism()} cores, ${cpus()[0]?.model}\n`);
print(
  'Producers',
  'Queue',
  'Enqueue M/s',
  'Enqueue ns',
  'Dequeue M/s',
  'Dequeue ns',
  'End to end M/s',
  'First record ms',
);
print('---', '---', ...Array(6).fill('---:'));
const counts = options.producers.split(',').map(Number);
for (const [producers, stallMs] of [...counts.map((count) => [count, 0]), [counts[0], STALL_MS]]) {
  for (const algorithm of options.queues.split(',')) {
    const figures = await measure(algorithm, producers, stallMs);
    print(
      stallMs ? `${producers}, and 1 stalled` : producers,
      algorithm,
      ...figures.map((figure, column) => figure.toFixed(column === 1 || column === 3 ? 0 : 1)),
    );
  }
}
