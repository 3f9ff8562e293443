import { parentPort, workerData } from 'node:worker_threads';
import { openConsumer, openProducer } from 'postlane/queues';

const { role, queue, rank, progress, stop } = workerData;

/** Enough work that the next kill lands in the thick of it. */
const WARM = 300;

/** A record's length and every byte of it follow from its rank and number. */
function recordFor(rank, number) {
  const bytes = Buffer.alloc(4 + ((number * 7) % 90), number + rank);
  bytes.writeInt32LE(number);
  return bytes;
}

const roles = {
  producer() {
    const producer = openProducer(queue, rank);
    const warmAt = producer.enqueued + WARM;
    while (Atomics.load(stop, 0) === 0) {
      if (!producer.offer(recordFor(rank, producer.enqueued))) Atomics.wait(stop, 0, 0, 1);
      else if (producer.enqueued === warmAt) parentPort.postMessage('warm');
    }
    parentPort.postMessage(producer.enqueued);
  },

  consumer() {
    const consumer = openConsumer(queue);
    for (let count = 0; ; count++) {
      const { rank, bytes, redelivered } = consumer.waitSync();
      const next = Atomics.load(progress, rank);
      if (bytes.equals(recordFor(rank, next))) Atomics.store(progress, rank, next + 1);
      else if (!(count === 0 && redelivered && bytes.equals(recordFor(rank, next - 1)))) {
        throw new Error(`Expected record ${next} of rank ${rank}, not ${bytes.toString('hex')}`);
      }
      if (count === WARM) parentPort.postMessage('warm');
    }
  },

  async sleeper() {
    const waiting = openConsumer(queue).wait();
    parentPort.postMessage('parked');
    parentPort.postMessage((await waiting).bytes.toString());
  },
};

roles[role]();
