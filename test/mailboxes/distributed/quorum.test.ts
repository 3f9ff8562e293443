import { describe, expect, it } from 'vitest';
import { campaign } from '../../support/campaign.ts';
import { mutant } from '../../support/mutant.ts';
import { majority, range, simulatedQueue, texts } from './ends.ts';

const gapsIn = (events: any[]) =>
  events
    .filter(({ type }) => type === 'gap')
    .flatMap(({ first, records }) => range(records).map((index) => first + index));

describe('a quorum of 3 in 10', () => {
  const lossy = { ...majority, replicas: texts('r', 10), quorum: 3, allowLoss: true };

  campaign(
    'delivers 0.708 of %i records, in order, and reports all the others',
    { short: 1_600, long: 10_000 },
    (count) => {
      const { network, consumerOn, producerOn } = simulatedQueue(1, lossy);
      const sender = producerOn('a');
      for (const text of texts('', count)) sender.enqueue(text);
      const { got, events } = consumerOn('home');
      network.runUntil(() => network.isQuiet);
      expect(Math.abs(got.length / count - 0.708)).toBeLessThan(2 / Math.sqrt(count));
      const gaps = new Set(gapsIn(events));
      expect(got.map(Number)).toEqual(range(count).filter((number) => !gaps.has(number)));
      expect(lossy.replicas.filter((name) => network.node(name).replicaBytes > 0)).toEqual([]);
    },
  );

  it('never strands the last record', () => {
    const { network, consumerOn, producerOn } = simulatedQueue(1, lossy);
    const { got } = consumerOn('home');
    const sender = producerOn('a');
    for (const text of texts('', 50)) {
      sender.enqueue(text);
      network.runUntil(() => network.isQuiet);
    }
    expect(got).toEqual(texts('', 50));
  });
});

describe('majorities', () => {
  /** Two senders write one record at a time while the consumer reads, and a replica dies. */
  function overlapping(seed: number, build?: any) {
    const { network, consumerOn, producerOn } = simulatedQueue(seed, majority, { build });
    const { got, events } = consumerOn('home');
    for (const name of ['a', 'b']) {
      const sender = producerOn(name);
      const left = texts(name, 60);
      sender.progress = () => void (left.length > 0 && sender.say(left.shift()!));
      sender.progress();
    }
    network.after(50 + 200 * network.random(), () => network.kill(`r${seed % 3}`));
    network.runUntil(() => got.length + gapsIn(events).length >= 120);
    return got;
  }

  it('lose nothing when enqueues overlap dequeues and a replica is killed', () => {
    for (const seed of range(16)) {
      const got = overlapping(seed);
      const from = (name: string) => got.filter((text) => text.startsWith(name));
      expect([from('a'), from('b')]).toEqual([texts('a', 60), texts('b', 60)]);
    }
  });

  it('lose records if a gap is skipped without asking again', async () => {
    const build = await mutant({
      file: 'mailboxes/distributed/quorum-reader.js',
      find: 'this.absorb(stream, answers, 0)',
      replace: 'this.absorb(stream, answers, Infinity)',
    }).load('mailboxes/distributed/index.js');
    expect(range(16).some((seed) => overlapping(seed, build).length < 120)).toBe(true);
  });

  it('lose nothing when a replica restarts empty, or the sender dies', () => {
    for (const seed of range(10)) {
      const { network, consumerOn, producerOn } = simulatedQueue(seed, majority);
      const sender = producerOn('a');
      for (const text of texts('a', 30)) sender.enqueue(text);
      network.kill('a');
      network.kill('r1');
      network.restart('r1');
      const { got } = consumerOn('home');
      network.runUntil(() => got.at(-1) === 'a29');
      expect(got).toEqual(texts('a', 30));
    }
  });

  it('replace a frozen replica after the deadline, and use it again when it thaws', () => {
    const { network, consumerOn, producerOn } = simulatedQueue(1, majority, { delay: () => 1 });
    const { got, events } = consumerOn('home');
    network.freeze('r0');
    const sender = producerOn('a');
    for (const text of texts('a', 200)) sender.enqueue(text);
    network.runUntil(() => got.length === 200);
    expect(network.now).toBeLessThan(1500);
    network.thaw('r0');
    network.runUntil(() => network.isQuiet);
    expect(events.map(({ type, node }) => `${type} ${node}`)).toEqual([
      'replica-skipped r0',
      'replica-resumed r0',
    ]);
    expect(network.node('r0').replicaBytes).toBe(0);
  });

  it('wait while too few replicas are left', () => {
    const { network, consumerOn, producerOn } = simulatedQueue(1, majority);
    const { got } = consumerOn('home');
    network.kill('r0');
    network.kill('r1');
    const sender = producerOn('a');
    sender.say('patient');
    network.runFor(5000);
    expect(sender.producer.enqueued).toBe(0);
    network.restart('r0');
    network.runUntil(() => sender.producer.enqueued === 1 && got.length === 1);
  });
});

describe('a replica', () => {
  it.each([
    [{ capacity: 10 }, undefined],
    [{ capacityBytes: 10_000 }, undefined],
    [{}, 10_000],
  ])('holds a bounded amount with %j and replicaBytes %s', (limit, replicaBytes) => {
    const options = { ...majority, ...limit };
    const { network, consumerOn, producerOn } = simulatedQueue(1, options, { replicaBytes });
    const sender = producerOn('a');
    const sent = texts('x'.repeat(1000), 100);
    for (const [index, text] of sent.entries())
      network.after(index * 50, () => sender.pour([text]));
    network.runUntil(() => network.isQuiet);
    for (const name of majority.replicas)
      expect(network.node(name).replicaBytes).toBeLessThan(20_000);
    expect(sender.producer.enqueued).toBeLessThan(30);
    const { got } = consumerOn('home');
    network.runUntil(() => network.isQuiet);
    expect(got).toEqual(sent);
  });

  it.each(['queues', 'senders'])(
    'makes a newcomer wait while it has too many %s',
    { tags: ['long'] },
    (what) => {
      const options = { ...majority, replicas: ['home'] };
      const { network, consumerOn, producerOn } = simulatedQueue(1, options, { delay: () => 0 });
      const blocks = [{ first: 0, count: 1, timestamp: 0, bytes: new Uint8Array(4) }];
      const write = { kind: 'store', call: 1, blocks, capacity: 1, capacityBytes: 1 };
      for (const producer of texts('', 16_384)) {
        const queue = what === 'queues' ? producer : '0';
        network.node('home').receive('crowd', { ...write, queue, producer });
        network.runFor(0);
      }
      const { got } = consumerOn('home');
      producerOn('home').say('patient');
      network.runFor(1000);
      expect(got).toEqual([]);
      network.node('home').receive('crowd', { kind: 'discard', queue: '0', consumer: 'gone' });
      network.runUntil(() => got.length === 1);
    },
  );

  it('erases a queue that is discarded', () => {
    const { network, consumerOn, producerOn } = simulatedQueue(1, majority);
    const { consumer } = consumerOn('home', { eager: false });
    producerOn('a').enqueue('unwanted');
    const held = () => majority.replicas.filter((name) => network.node(name).replicaBytes > 0);
    expect(held()).toHaveLength(2);
    consumer.close({ discard: true });
    network.runUntil(() => network.isQuiet);
    expect(held()).toEqual([]);
  });
});

describe('a consumer on another node', () => {
  function partlyConsumed(seed: number) {
    const queue = simulatedQueue(seed, majority);
    const first = queue.consumerOn('home', { eager: false });
    queue.producerOn('a').pour(texts('a', 10));
    queue.network.runUntil(() => queue.network.isQuiet);
    first.drain(4);
    return { ...queue, first };
  }

  it('carries on from the marks of one that died, repeating only what they did not cover', () => {
    for (const seed of range(10)) {
      const { network, consumerOn, first } = partlyConsumed(seed);
      network.runUntil(() => network.isQuiet);
      first.drain(2);
      network.kill('home');
      network.kill(`r${seed % 3}`);
      const { got } = consumerOn('elsewhere');
      network.runUntil(() => got.at(-1) === 'a9');
      expect([first.got, got]).toEqual([texts('a', 6), texts('a', 10).slice(4)]);
    }
  });

  it('repeats nothing after one that closed', async () => {
    const { network, consumerOn, first } = partlyConsumed(1);
    const closed = first.consumer.close();
    network.runUntil(() => network.isQuiet);
    await closed;
    const { got } = consumerOn('home');
    network.runUntil(() => network.isQuiet);
    expect(got).toEqual(texts('a', 10).slice(4));
  });

  it('shuts out one that was only frozen', () => {
    const { network, consumerOn, producerOn, first } = partlyConsumed(1);
    network.runUntil(() => network.isQuiet);
    network.freeze('home');
    const { got } = consumerOn('elsewhere');
    network.runUntil(() => got.length === 6);
    network.sever('home', 'r0');
    network.thaw('home');
    producerOn('b').enqueue('later');
    network.runUntil(() => network.isQuiet);
    expect(first.events).toContainEqual({ type: 'superseded' });
    expect([first.consumer.take(), got.at(-1)]).toEqual([false, 'later']);
  });
});
