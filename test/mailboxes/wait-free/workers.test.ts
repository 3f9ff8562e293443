import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { createQueue, openProducer, repairProducer } from 'postlane/queues';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ALGORITHMS } from '../../support/queue-contract.ts';

function start(workerData: object) {
  const worker = new Worker(new URL('./worker.js', import.meta.url), { workerData, execArgv: [] });
  onTestFinished(async () => void (await worker.terminate()));
  return worker;
}

const sharedWords = (length: number) => new Int32Array(new SharedArrayBuffer(4 * length));

describe.each(ALGORITHMS)('%s on real threads', (algorithm) => {
  it('delivers every record whole, once and in order while threads are terminated', async () => {
    const queue = createQueue({ algorithm, producers: 2, laneBytes: 8192 });
    const shared = { queue, progress: sharedWords(2), stop: sharedWords(1) };
    const roles = [
      { role: 'producer', rank: 0 },
      { role: 'producer', rank: 1 },
      { role: 'consumer' },
    ];
    const workers: Worker[] = [];
    let fail;
    const failure = new Promise<never>((_, reject) => {
      fail = reject;
    });
    const heard = (worker: Worker) => Promise.race([once(worker, 'message'), failure]);
    function launch(at: number) {
      workers[at] = start({ ...shared, ...roles[at] }).on('error', fail);
      return heard(workers[at]);
    }

    await Promise.all(roles.map((_, at) => launch(at)));
    for (const at of [0, 2, 1]) {
      await workers[at].terminate();
      if (at === 1) repairProducer(queue, at);
      await launch(at);
    }
    const counts = Promise.all(workers.slice(0, 2).map(heard));
    Atomics.store(shared.stop, 0, 1);
    const enqueued = (await counts).flat();
    expect(Math.min(...enqueued)).toBeGreaterThanOrEqual(600);
    await Promise.race([expect.poll(() => [...shared.progress]).toEqual(enqueued), failure]);
  });
});

it('keeps a thread alive while it waits, and lets it exit afterwards', async () => {
  const queue = createQueue({ producers: 1 });
  const worker = start({ role: 'sleeper', queue });
  const exit = once(worker, 'exit');
  await once(worker, 'message');
  // Time for a thread that nothing holds to exit.
  expect(
    await Promise.race([exit, new Promise((resolve) => setTimeout(resolve, 50, 'alive'))]),
  ).toBe('alive');
  openProducer(queue, 0).offer(Buffer.from('hello'));
  expect(await Promise.all([once(worker, 'message'), exit])).toEqual([['hello'], [0]]);
});
