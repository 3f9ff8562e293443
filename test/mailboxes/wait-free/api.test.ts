import { getEventListeners } from 'node:events';
import * as api from 'postlane/queues';
import { describe, expect, it } from 'vitest';
import { ALGORITHMS } from '../../support/queue-contract.ts';

const { createQueue, openConsumer, openProducer, repairProducer } = api;

const refusal = (code: string, text: string) =>
  expect.objectContaining({ code, message: expect.stringContaining(text) });
const record = (text: string, rank = 0, redelivered = false) => ({
  bytes: Buffer.from(text),
  rank,
  redelivered,
});

function open(options = {}) {
  const queue = createQueue({ producers: 2, laneBytes: 16, ...options });
  const producer = openProducer(queue, 0);
  const say = (text: string) => producer.offer(Buffer.from(text));
  return { queue, producer, say, consumer: openConsumer(queue) };
}

describe.each(ALGORITHMS)('postlane/queues with %s', (algorithm) => {
  it('hands out copies, and frees a record’s room on release or the next poll', () => {
    const { say, producer, consumer } = open({ algorithm });
    say('one');
    const first = consumer.poll();
    expect(say('two')).toBe(false);
    consumer.release();
    consumer.release();
    expect(say('two')).toBe(true);
    expect([consumer.poll(), consumer.poll(), say('')]).toEqual([record('two'), undefined, true]);
    expect([first, consumer.poll(), producer.enqueued]).toEqual([record('one'), record(''), 3]);
  });

  it('tells successors what their predecessors had done', () => {
    const { queue, say, consumer } = open({ algorithm, laneBytes: 64 });
    say('one');
    say('two');
    consumer.poll();
    openConsumer(queue);
    const successor = openConsumer(structuredClone(queue));
    expect([successor.poll(), successor.poll()]).toEqual([record('one', 0, true), record('two')]);
    expect([0, 1].map((rank) => openProducer(queue, rank).enqueued)).toEqual([2, 0]);
  });

  it('waits for a record, or until the timeout', async () => {
    const { say, consumer } = open({ algorithm });
    expect(consumer.waitSync({ timeoutMs: 0 })).toBeUndefined();
    expect(consumer.waitSync({ timeoutMs: 2 })).toBeUndefined();
    expect(await consumer.wait({ timeoutMs: 2 })).toBeUndefined();
    const waiting = consumer.wait();
    say('late');
    expect(await waiting).toEqual(record('late'));
  });
});

describe('postlane/queues', () => {
  it('exports only its public names', () => {
    expect(Object.keys(api).sort()).toEqual([
      'PostlaneError',
      'createQueue',
      'openConsumer',
      'openProducer',
      'repairProducer',
    ]);
  });

  it('takes no record when a wait is aborted', async () => {
    const { say, consumer } = open();
    const controller = new AbortController();
    const { signal } = controller;
    const waiting = consumer.wait({ signal });
    controller.abort();
    say('kept');
    await expect(waiting).rejects.toEqual(refusal('ABORTED', 'No record was taken'));
    await expect(consumer.wait({ signal })).rejects.toEqual(refusal('ABORTED', 'signal'));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
    expect(consumer.poll()).toEqual(record('kept'));
  });

  it('refuses a second request during a wait', async () => {
    const { say, consumer } = open();
    const waiting = consumer.wait();
    expect(() => consumer.poll()).toThrow(refusal('NOT_ALLOWED', 'already waiting'));
    await expect(consumer.wait()).rejects.toEqual(refusal('NOT_ALLOWED', 'already waiting'));
    say('one');
    expect(await waiting).toEqual(record('one'));
  });

  it('refuses an end that has been taken over, even while it waits', async () => {
    const { queue, say, consumer } = open();
    const waiting = consumer.wait();
    repairProducer(queue, 1);
    openConsumer(queue);
    await expect(waiting).rejects.toEqual(refusal('NOT_ALLOWED', 'The consumer'));
    const idle = openConsumer(queue).wait();
    openConsumer(queue);
    await expect(idle).rejects.toEqual(refusal('NOT_ALLOWED', 'The consumer'));
    openProducer(queue, 0);
    expect(() => say('stale')).toThrow(refusal('NOT_ALLOWED', 'Producer 0'));
  });

  it('refuses a record that can never fit', () => {
    const { say, producer } = open();
    expect(() => say('nine long')).toThrow(refusal('MESSAGE_TOO_LARGE', 'raise laneBytes'));
    expect(producer.enqueued).toBe(0);
  });

  it.each<[string, (opened: any) => unknown]>([
    ['producers must be', () => createQueue(undefined as any)],
    ['producers must be', () => open({ producers: 0 })],
    ['producers must be', () => open({ producers: 1025 })],
    ['laneBytes must be a power of two', () => open({ laneBytes: 1000 })],
    ['laneBytes must be a power of two', () => open({ laneBytes: 8 })],
    ['Lower laneBytes', () => open({ producers: 3, laneBytes: 2 ** 29 })],
    ["algorithm must be 'lanes' or", () => open({ algorithm: 'toString' })],
    ["unknown option 'capacity'", () => open({ capacity: 1 })],
    ['openProducer: rank must be', ({ queue }) => openProducer(queue, 2)],
    ['repairProducer: rank must be', ({ queue }) => repairProducer(queue, -1)],
    ['queue must be what', ({ queue }) => openConsumer(JSON.parse(JSON.stringify(queue)))],
    ['queue must be what', () => openConsumer(null as any)],
    ['bytes must be a Uint8Array', ({ producer }) => producer.offer('text')],
    ['timeoutMs must be', ({ consumer }) => consumer.waitSync({ timeoutMs: -1 })],
    ['options must be an object', ({ consumer }) => consumer.waitSync(100)],
  ])('says that %s', (text, misuse) => {
    expect(() => misuse(open())).toThrow(refusal('BAD_OPTION', text));
  });
});
