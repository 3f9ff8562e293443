import { expect, it, onTestFinished } from 'vitest';
import { queueSettings } from '../../../dist/mailboxes/distributed/index.js';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import { inHand, offer } from '../../support/queue-contract.ts';
import { seeded } from '../../support/random.ts';
import { linkedNode } from './linked-node.js';

it.each([
  { algorithm: 'slotqueue' },
  { algorithm: 'ltqueue' },
  { algorithm: 'quorum', replicas: ['a', 'home'] },
])('$algorithm keeps each sender’s order over real sockets that are cut', async (kind: any) => {
  const common = { secret: 'test', minRedialMs: 2, maxRedialMs: 20 };
  const home = await linkedNode({ ...common, name: 'home', listen: { port: 0 } });
  const proxy = await faultyProxy(home.network.url);
  const a = await linkedNode({ ...common, name: 'a' });
  onTestFinished(async () => {
    await Promise.all([a.queues.close(), home.queues.close()]);
    await Promise.all([a.close(), home.close()]);
  });
  await a.network.connect(proxy.url);
  const random = seeded(1);
  proxy.cutEvery(() => 1 + Math.floor(random() * 60_000));

  const settings = queueSettings('distributed', { ...kind, capacity: 500 });
  const [next, faults] = [[0, 0, 0], [] as unknown[]];
  const consumer = home.queues.consume('q', settings, {
    wake() {
      for (; consumer.take(); consumer.release()) {
        const [sender, number] = inHand(consumer).toString().split(':').map(Number);
        if (number !== next[sender]++) faults.push([sender, number]);
      }
    },
    report() {},
  });
  for (const [sender, { queues }] of [a, a, home].entries()) {
    const room = () => {
      while (producer.published < 20_000) {
        if (!offer(producer, Buffer.from(`${sender}:${producer.published}`))) return;
      }
    };
    const listener = { room, progress() {}, lost() {}, closed() {} };
    const producer = queues.produce('home', 'q', settings, listener);
    room();
  }
  await expect.poll(() => next).toEqual([20_000, 20_000, 20_000]);
  expect(faults).toEqual([]);
  expect(proxy.cuts).toBeGreaterThan(5);
});
