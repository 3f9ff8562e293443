import { describe, expect, it } from 'vitest';
import * as memory from '../../../dist/mailboxes/distributed/remote-memory.js';
import { campaign } from '../../support/campaign.ts';
import { isLinearizable, type Operation } from '../../support/linearizable.ts';
import { mutant } from '../../support/mutant.ts';
import { range, simulatedQueue, texts } from './ends.ts';

const SEEDS = range(60);

/** Producers that join one after another and enqueue at random, and a consumer that comes and goes. */
function history(seed: number, algorithm: string, build?: any) {
  const options = { algorithm, prefetchBytes: seed % 2 ? 1 : 2000 };
  const { network, consumerOn, producerOn } = simulatedQueue(seed, options, { build });
  const end = consumerOn('home', { eager: false });
  const calls: Operation[] = [];
  let clock = 0;
  const ends = range(2 + (seed % 5)).map((rank) => {
    const sender = producerOn(rank === 2 ? 'home' : `p${rank}`);
    const own: Operation[] = [];
    const next = () => {
      const value = `${rank}:${own.length}`;
      own.push({ kind: 'enqueue', value, start: clock++, end: Infinity });
      calls.push(own.at(-1)!);
      sender.say(value);
    };
    sender.progress = () => {
      for (const call of own.slice(0, sender.producer.enqueued)) {
        if (call.end !== Infinity) continue;
        call.end = clock++;
        if (own.length < 4) network.after(network.random() * 15, next);
      }
    };
    network.after(network.random() * 2 * rank * (seed % 4), next);
    if (rank === 0) network.after(network.random() * 20, next);
    return own;
  });
  const isOver = () => ends.every((own) => own.length >= 4 && own.every((c) => c.end < Infinity));
  for (let isLast = false; ; isLast = isOver()) {
    const [start, count] = [clock++, end.got.length];
    network.runUntil(() => end.consumer.take() || end.consumer.isEmpty);
    end.drain(1);
    const value = end.got[count];
    // Of a run of empty dequeues with nothing between them, one says it all.
    if (value !== undefined || calls.at(-1)?.end !== start - 1 || calls.at(-1)?.value) {
      calls.push({ kind: 'dequeue', value, start, end: clock++ });
    } else clock = start;
    if (isLast && value === undefined) return calls;
    network.runFor(network.random() * (seed % 3 ? 2 : 15));
  }
}

describe.each(['slotqueue', 'ltqueue'])('%s', (algorithm) => {
  campaign('is linearizable on %i seeded schedules', { short: 15, long: SEEDS.length }, (count) => {
    expect(
      SEEDS.slice(0, count).filter((seed) => !isLinearizable(history(seed, algorithm))),
    ).toEqual([]);
  });

  /** A queue whose sender `a` has a backlog and freezes before any of it is fetched. */
  function frozenSender() {
    const queue = simulatedQueue(1, { algorithm, deadlineMs: 1000 }, { delay: () => 1 });
    const end = queue.consumerOn('home');
    const a = queue.producerOn('a');
    queue.network.onSend = (_, to, { kind }) => {
      if (to === 'a' && kind === 'fetch') queue.network.freeze('a');
    };
    a.pour(texts('a', 3));
    queue.network.runFor(20);
    queue.network.onSend = undefined;
    queue.producerOn('b').pour(texts('b', 3));
    return { ...queue, end, a };
  }

  it('waits for a frozen sender until the deadline, and takes it up again later', () => {
    const { network, end, a } = frozenSender();
    network.runFor(700);
    expect(end.got).toEqual([]);
    network.runUntil(() => end.got.length === 3, 300);
    expect(end.events).toEqual([{ type: 'lane-skipped', node: 'a', records: 3 }]);
    a.say('a3');
    network.thaw('a');
    network.runUntil(() => network.isQuiet);
    expect(end.got).toEqual([...texts('b', 3), ...texts('a', 4)]);
    expect(end.events[1]).toMatchObject({ type: 'lane-resumed', node: 'a' });
  });

  it('skips a dead sender at once, and reports its records lost when its node restarts', () => {
    const { network, end } = frozenSender();
    network.kill('a');
    network.runUntil(() => end.got.length === 3, 50);
    network.restart('a');
    expect(end.events).toEqual([
      { type: 'lane-skipped', node: 'a', records: 3 },
      { type: 'lane-lost', node: 'a', records: 3 },
    ]);
    expect(end.consumer.depth).toBe(0);
  });

  it('lets go of a dead sender’s lane when its node comes back unnoticed and joins', () => {
    const { network, end, producerOn } = frozenSender();
    network.kill('a');
    network.thaw('a');
    network.restart('a', { isNoticed: false });
    producerOn('a').say('again');
    network.runUntil(() => end.got.includes('again'));
    expect(end.events.at(-1)).toEqual({ type: 'lane-lost', node: 'a', records: 3 });
  });

  it('keeps the order when the answer to an enqueue is lost with its session', () => {
    const { network, consumerOn, producerOn } = simulatedQueue(
      1,
      { algorithm },
      { delay: () => 1 },
    );
    const end = consumerOn('home', { eager: false });
    const [a, b] = [producerOn('a'), producerOn('b')];
    b.enqueue('first');
    network.onSend = (_, to, { kind }) => {
      if (to !== 'a' || kind !== 'results') return;
      network.onSend = undefined;
      network.sever('a', 'home');
    };
    a.enqueue('second');
    b.enqueue('third');
    network.runUntil(() => network.isQuiet);
    end.drain();
    expect(end.got).toEqual(['first', 'second', 'third']);
  });

  it('gives back exactly what a closing consumer had not released', () => {
    const { network, consumerOn, producerOn } = simulatedQueue(1, { algorithm });
    const end = consumerOn('home', { eager: false });
    const a = producerOn('a');
    a.pour(texts('a', 3));
    network.runUntil(() => end.consumer.take());
    end.drain(1);
    end.consumer.close();
    const late = producerOn('b');
    late.say('b0');
    network.runUntil(() => network.isQuiet);
    expect([a.lost, a.closed]).toEqual([['a1 not-sent', 'a2 not-sent'], 'consumer-gone']);
    expect([late.lost, late.closed]).toEqual([['b0 not-sent'], 'consumer-gone']);
  });

  it('offers a new consumer only what its predecessor cannot have seen', () => {
    for (const seed of range(20)) {
      const { network, consumerOn, producerOn } = simulatedQueue(seed, { algorithm });
      const first = consumerOn('home', { eager: false });
      const a = producerOn('a');
      a.say('seen');
      network.runUntil(() => first.consumer.take());
      network.sever('a', 'home');
      first.consumer.close();
      a.say('unseen');
      const second = consumerOn('home');
      // Some of these lose the answer to the new join.
      network.after(100 + seed, () => network.sever('a', 'home'));
      network.runUntil(() => network.isQuiet);
      expect([a.lost, second.got]).toEqual([['seen unknown'], ['unseen']]);
    }
  });

  it('reuses the ranks of producers that leave, and turns away one too many', {
    tags: ['long'],
  }, () => {
    const { network, consumerOn, producerOn } = simulatedQueue(
      1,
      { algorithm },
      { delay: () => 1 },
    );
    const { got } = consumerOn('home');
    const ends = range(1025).map(() => producerOn('a'));
    for (const end of ends) end.say('x');
    network.runUntil(() => network.isQuiet);
    expect([got.length, ends[1024].closed]).toEqual([1024, 'crowded']);
    ends[7].producer.close();
    producerOn('a').enqueue('y');
    network.runUntil(() => got.at(-1) === 'y');
  });
});

describe('the checker', () => {
  it.each([
    ['ltqueue', 'ltqueue.js', 'const TRIES = 2', 'const TRIES = 1'],
    ['ltqueue', 'ltqueue.js', 'height = heightNow;', ''],
    [
      'slotqueue',
      'lane-consumer.js',
      '? lane.nextTimestamp :',
      '? lane.nextTimestamp || EMPTY - 1 :',
    ],
    ['slotqueue', 'lane-producer.js', 'timestamp = first + index', 'timestamp = block.first + 1'],
  ])('catches %s with %s changed at `%s`', async (algorithm, name, find, replace) => {
    const build = await mutant({ file: `mailboxes/distributed/${name}`, find, replace }).load(
      'mailboxes/distributed/index.js',
    );
    expect(SEEDS.some((seed) => !isLinearizable(history(seed, algorithm, build)))).toBe(true);
  });
});

describe('remote operations of an enqueue into an empty lane', () => {
  function cost(algorithm: string, producers: number) {
    const { network, consumerOn, producerOn } = simulatedQueue(1, { algorithm });
    const end = consumerOn('home', { eager: false });
    const ends = range(producers).map((rank) => producerOn(`p${rank}`));
    for (const each of ends) each.enqueue('joins');
    network.runUntil(() => network.isQuiet);
    end.drain(1);
    const counts = { operations: 0, trips: 0 };
    network.onSend = (_from, _to, { kind, operations }) => {
      if (kind !== 'operate') return;
      counts.trips++;
      counts.operations += operations.length / 4;
    };
    ends[0].pour(texts('pending together', 256));
    network.runUntil(() => ends[0].producer.enqueued === 257);
    return [counts.operations, counts.trips];
  }

  it('stay constant for slotqueue, from 2 to 16 producers', () => {
    expect([2, 4, 8, 16].map((n) => cost('slotqueue', n))).toEqual(range(4).map(() => [3, 1]));
  });

  it('grow by a constant with each doubling for ltqueue', () => {
    expect([2, 4, 8, 16].map((n) => cost('ltqueue', n))).toEqual(
      range(4).map((doublings) => [9 + 7 * doublings, 3 + 2 * doublings]),
    );
  });
});

describe('remote memory', () => {
  const { read, write, fetchAndAdd, compareAndSwap, lastAt, slotAt, nodeAt, nextNode, EMPTY } =
    memory;

  it.each([
    ['a read past the end', read(18), /out of bounds/],
    ['a negative address', read(-1), /bad operations/],
    ['a fractional address', read(0.5), /bad operations/],
    ['an unknown operation', [9, 0, 0, 0], /operation 9/],
    ['half an operation', [0, 0], /request of 6 numbers/],
    ['a write to the counter', write(memory.COUNTER, 0), /may not/],
    ['a leap of the counter', fetchAndAdd(memory.COUNTER, 2 ** 50), /may not/],
    ['a write to another lane', write(lastAt(1), 9), /may not/],
    ['an index that goes back', write(lastAt(0), 0), /may not/],
    ['a swap of another slot', compareAndSwap(slotAt(1), EMPTY, 0), /may not/],
    ['a timestamp that it did not draw', compareAndSwap(slotAt(0), EMPTY, 1), /may not/],
    ['a swap off its path', compareAndSwap(nodeAt(1, 2), 0, nextNode(0, 2)), /may not/],
    ['a winner from another subtree', compareAndSwap(nodeAt(1, 0), 0, nextNode(0, 2)), /may not/],
  ])('refuses %s, with the rest of its request', (_, operation, message) => {
    const { network, consumerOn, producerOn } = simulatedQueue(1, { algorithm: 'ltqueue' });
    const { got, consumer } = consumerOn('home');
    let producer: string | undefined;
    network.onSend = (_from, _to, sent) => {
      producer ??= sent.producer;
    };
    const ends = ['a', 'b', 'c'].map(producerOn);
    for (const end of ends) end.enqueue('before');
    network.runUntil(() => network.isQuiet);
    const operations = [...write(lastAt(0), 5), ...operation];
    const request = { kind: 'operate', queue: 'q', producer, operations };
    expect(() => network.node('home').receive('a', request)).toThrow(message);
    expect(() => network.node('home').receive('b', { ...request, operations: [] })).toThrow(
      /another node/,
    );
    expect(consumer.depth).toBe(0);
    ends[0].enqueue('after');
    network.runUntil(() => got.at(-1) === 'after');
  });

  it('keeps a node’s rank when its version wraps', () => {
    const last = 2 ** 52 - 2 * memory.MAX_PRODUCERS + 6;
    expect([memory.rankIn(last), nextNode(last, 1023)]).toEqual([5, 1024]);
  });
});
