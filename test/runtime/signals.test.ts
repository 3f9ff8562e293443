import { getEventListeners } from 'node:events';
import { defineActor, fanIn, fanOut, scatter } from 'postlane';
import { createQueue, openConsumer } from 'postlane/queues';
import { expect, it } from 'vitest';
import { gate, testSystem, upTo } from '../support/system.ts';

it('calls of every kind share one listener on a signal, and leave none behind', async () => {
  const { system } = await testSystem();
  const released = gate();
  const Slow = defineActor({ name: 'Slow', on: { wait: (_: number) => released } });
  const pool = await system.pool(Slow, { size: 1, place: 'here' });
  const [slow] = pool.members;
  const controller = new AbortController();
  const { signal } = controller;
  const calls = upTo(12).flatMap((n) => [
    slow.ask('wait', n, { signal }),
    scatter([slow], 'wait', n, { signal }),
    fanIn(fanOut(pool, 'wait', [n], { signal }) as any, slow, 'wait', { signal }),
    openConsumer(createQueue({ producers: 1 })).wait({ signal }),
  ]);
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  controller.abort();
  const codes = await Promise.all(calls.map((call) => call.catch(({ code }) => code)));
  expect(codes).toEqual(calls.map(() => 'ABORTED'));
  expect(getEventListeners(signal, 'abort')).toEqual([]);
  released.open();
});
