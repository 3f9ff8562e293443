import { strictEqual } from 'node:assert';

/** The message of every workload. */
export const message = (i) => ({ type: 'add', id: i, amount: i * 0.5, user: `user-${i & 1023}` });

/** The sum of the amounts of the first `count` messages. It is exact: all are multiples of 0.5. */
export const totalOf = (count) => (count * (count - 1)) / 4;

/** Times `work`, and checks its answer. `cpu` is the cores that the whole process used. */
export async function timed(work, expected) {
  const cpuBefore = process.cpuUsage();
  const start = performance.now();
  const answer = await work();
  const seconds = (performance.now() - start) / 1000;
  const { user, system } = process.cpuUsage(cpuBefore);
  strictEqual(answer, expected, `the answer was ${answer}, not ${expected}`);
  return { seconds, cpu: (user + system) / 1e6 / seconds };
}

const SHORTEST_RUN_SECONDS = 0.2;

/** A run in operations a second. A fast side repeats `work`, so that no run is too short to time. */
export async function rate(count, work, expected) {
  let done = 0;
  let seconds = 0;
  let cpuSeconds = 0;
  for (; seconds < SHORTEST_RUN_SECONDS; done += count) {
    const lap = await timed(work, expected);
    seconds += lap.seconds;
    cpuSeconds += lap.cpu * lap.seconds;
  }
  return { value: done / seconds, cpu: cpuSeconds / seconds };
}

/** Asks `count` messages with `width` in flight, and sums the replies. */
export async function askAll(ask, count, width) {
  let next = 0;
  let total = 0;
  const caller = async () => {
    while (next < count) {
      const reply = await ask(message(next++));
      total += reply;
    }
  };
  await Promise.all(Array.from({ length: width }, caller));
  return total;
}

/** Tells `count` messages to `ref`'s `add`, and waits for room whenever its mailbox is full. */
export async function tellAll(ref, count) {
  for (let next = tellUntilFull(ref, 0, count); next < count; ) {
    await ref.send('add', message(next));
    next = tellUntilFull(ref, next + 1, count);
  }
}

function tellUntilFull(ref, from, count) {
  let next = from;
  try {
    for (; next < count; next++) ref.tell('add', message(next));
  } catch (error) {
    if (error.code !== 'MAILBOX_FULL') throw error;
  }
  return next;
}

/** The bytes in use after a full collection, on the heap and in buffers. */
export function memoryInUse() {
  if (!globalThis.gc) throw new Error('Measuring memory needs node --expose-gc.');
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}
