import { distributed } from 'postlane';
import { describe, expect, it } from 'vitest';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import {
  Agent,
  failureOf,
  forkNode,
  Gate,
  Log,
  on,
  sharedNodes,
  startNode,
  startPair,
  unhurried,
  WorkerLog,
} from './nodes.ts';

const replicas = ['a', 'b', 'c'];
const shared = sharedNodes(...replicas);

describe.each([
  { algorithm: 'slotqueue' },
  { algorithm: 'ltqueue' },
  { algorithm: 'quorum', replicas, deadlineMs: 30_000 },
] as const)('a distributed mailbox with $algorithm', (options) => {
  it('keeps the order of tell, send, ask and stop from any node and thread', async () => {
    const { a, b, c } = shared();
    const routes = [
      [await a.spawn(Agent), Log],
      [await a.spawn(Agent, on('b')), Log],
    ];
    // Workers reach the lanes of an ltqueue just as they reach those of a slotqueue.
    if (options.algorithm !== 'ltqueue') {
      const onWorker = await a.spawn(Agent, { place: 'worker' });
      routes.push([onWorker, Log], [onWorker, WorkerLog]);
    }
    for (const [agent, definition] of routes) {
      const ref = await a.spawn(
        definition,
        on('b', { mailbox: distributed({ ...options, capacity: 20 }) }),
      );
      expect(await ref.ask('self')).toBe(ref);
      await expect(ref.ask('fail')).rejects.toThrow(TypeError);
      await expect(ref.ask('uncopyable')).rejects.toMatchObject({ code: 'NOT_SERIALIZABLE' });
      const counted = await agent.ask('mix', { ref, count: 60, thenStop: true });
      expect(counted).toEqual({ next: 60, faults: 0 });
      await expect(ref.ask('items')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
    }
    expect(
      [a, b, c].flatMap(({ logs }) => logs).filter(({ message }) => message !== 'items'),
    ).toEqual([]);
  });

  it('keeps its messages when the actor restarts, and handles them before a stop', async () => {
    const { a, b } = shared();
    const gate = await a.spawn(Gate);
    const sink = await a.spawn(Log);
    const ref = await b.spawn(Agent, { name: 'x', mailbox: distributed(options) });
    const log = await a.spawn(Log, on('b', { mailbox: distributed(options) }));
    log.tell('add', 'forgotten');
    log.tell('fail', 'restart');
    log.tell('add', 'kept');
    expect(await log.ask('items')).toEqual(['kept']);

    const remote = await a.lookup(Agent, 'x', { node: 'b' });
    remote.tell('relay', { ref: gate, name: 'wait' });
    await remote.send('relay', { ref: sink, name: 'add', payload: 'last' });
    const stopped = ref.stop();
    gate.tell('open');
    await stopped;
    expect(await sink.ask('items')).toEqual(['last']);
  });
});

describe('the lanes of a distributed mailbox', () => {
  it.each(['slotqueue', 'ltqueue'] as const)(
    'are one %s: a send that has resolved is ahead of every later one',
    async (algorithm) => {
      const { a, b, c } = shared();
      const gate = await a.spawn(Gate);
      await b.spawn(Log, { name: algorithm, mailbox: distributed({ algorithm }) });
      const refs = await Promise.all(
        [a, b, c].map((node) => node.lookup(Log, algorithm, { node: 'b' })),
      );
      await refs[0].send('block', gate);
      const numbers = Array.from({ length: 90 }, (_, n) => n);
      for (const n of numbers) await refs[(n * n + (n >> 2)) % 3].send('add', n);
      gate.tell('open');
      expect(await refs[1].ask('items')).toEqual(numbers);
    },
  );

  it('pass over a frozen sender at the deadline, and take it up again', {
    tags: ['long'],
  }, async () => {
    const a = await startNode('a');
    const b = await forkNode('b', { peers: [a.url] });
    const gate = await a.spawn(Gate);
    const mailbox = distributed({ deadlineMs: 200, prefetchBytes: 1 });
    const log = await a.spawn(Log, { mailbox });
    await log.send('block', gate);
    await (await a.spawn(Agent, on('b'))).ask('pour', { ref: log, count: 20 });

    b.freeze();
    gate.tell('open');
    expect((await log.ask('counted')).next).toBeLessThan(20);
    // On busy cores it may also have been late, and taken up again, before it froze.
    expect(a.seen('sender-skipped')).toHaveLength(a.seen('sender-resumed').length + 1);
    expect(a.seen('sender-skipped').at(-1)).toMatchObject({ address: log.address, node: 'b' });
    expect(a.seen('peer-down')).toEqual([]);
    b.thaw();
    await expect.poll(() => log.ask('counted')).toEqual({ next: 20, faults: 0 });
    expect(a.seen('sender-resumed')).toHaveLength(a.seen('sender-skipped').length);
  });
});

describe('a sender to a distributed mailbox', () => {
  it('learns at once that it is full, and what a stop left unhandled', async () => {
    const { a } = await startPair();
    const gate = await a.spawn(Gate);
    const log = await a.spawn(Log, on('b', { mailbox: distributed({ capacity: 4 }) }));
    log.tell('block', gate);
    log.tell('fail', 'stop');
    log.tell('add', 1);
    const asked = failureOf(log.ask('items'));
    expect(() => log.tell('add', 2)).toThrow(/4 unhandled messages from this node/);
    await expect(log.send('add', 2, { id: 'x' })).rejects.toMatchObject({ code: 'ID_UNSUPPORTED' });
    gate.tell('open');
    expect(await asked).toMatchObject({ code: 'ACTOR_STOPPED', delivery: 'not-sent' });
    expect(a.seen('dead-letter')).toMatchObject([{ name: 'add', payload: 1 }, { name: 'items' }]);
  });

  it('keeps its messages while the actor’s node is unreachable', async () => {
    const proxy = await faultyProxy();
    const node = { unreachableMs: 600 };
    const a = await startNode('a', { ...node, listen: undefined });
    proxy.retarget((await startNode('b', node)).url);
    await a.connect(proxy.url, unhurried);
    const log = await a.spawn(Log, on('b', { mailbox: distributed() }));
    await log.ask('add', 1);
    proxy.refuse();
    proxy.cut();
    log.tell('add', 2);
    const failures = await Promise.all([log.send('add', 3), log.ask('add', 4)].map(failureOf));
    expect(failures).toMatchObject(Array(2).fill({ code: 'UNREACHABLE', delivery: 'unknown' }));
    proxy.heal();
    await expect.poll(() => a.seen('peer-up')).toHaveLength(2);
    expect(await log.ask('items')).toEqual([1, 2, 3, 4]);
  });

  it('may be a worker that is finishing its turn while its node shuts down', async () => {
    const { a, b } = await startPair();
    const gate = await b.spawn(Gate, { name: 'gate' });
    const log = await b.spawn(Log, { name: 'log', mailbox: distributed() });
    const agent = await a.spawn(Agent, { place: 'worker' });
    agent.tell('addAfter', {
      gate: await a.lookup(Gate, 'gate', { node: 'b' }),
      ref: await a.lookup(Log, 'log', { node: 'b' }),
      item: 'last',
    });
    const shutdown = a.shutdown();
    gate.tell('open');
    expect(await shutdown).toEqual({ unfinished: [] });
    expect(await log.ask('items')).toEqual(['last']);
  });

  it('learns that a quorum’s actor has stopped, also after it had lost that node', async () => {
    const proxy = await faultyProxy();
    const a = await startNode('a', { listen: undefined, unreachableMs: 600 });
    proxy.retarget((await startNode('b')).url);
    await a.connect(proxy.url, unhurried);
    const mailbox = distributed({ algorithm: 'quorum', replicas: ['a'] });
    const log = await a.spawn(Log, on('b', { mailbox }));
    await log.ask('add', 1);
    proxy.refuse();
    proxy.cut();
    await expect.poll(() => a.seen('peer-down')).toHaveLength(1);
    proxy.heal();
    await expect.poll(() => a.seen('peer-up')).toHaveLength(2);
    log.tell('fail', 'stop');
    const failure = await failureOf(log.ask('items', undefined, { timeoutMs: 5000 }));
    expect(failure).toMatchObject({ code: 'ACTOR_STOPPED' });
  });

  it('waits at shutdown until its messages have been taken', async () => {
    const { a, b } = await startPair();
    const log = await a.spawn(Log, on('b', { name: 'log', mailbox: distributed() }));
    for (let n = 0; n < 2500; n++) log.tell('count', n);
    await a.shutdown();
    expect(await (await b.lookup(Log, 'log')).ask('counted')).toEqual({ next: 2500, faults: 0 });
  });
});

describe('a named actor with a quorum mailbox', () => {
  const mailbox = distributed({ algorithm: 'quorum', replicas });

  it('carries on from the message in hand when it is spawned again on another node', async () => {
    const node = { unreachableMs: 1000 };
    const [a, c] = await Promise.all([startNode('a', node), startNode('c', node)]);
    await a.connect(c.url, unhurried);
    const b = await forkNode('b', { peers: [a.url, c.url] });
    const gate = await a.spawn(Gate);
    const log = await a.spawn(Log, on('b', { name: 'log', mailbox }));
    await log.ask('add', 'handled before');
    // Its marks have left once it has answered again.
    await log.ask('items');
    log.tell('block', gate);
    await Promise.all([1, 2, 3].map((n) => log.send('add', n)));

    await b.kill();
    await log.send('add', 4);
    gate.tell('open');
    await a.spawn(Log, on('c', { name: 'log', mailbox }));
    expect(await log.ask('items')).toEqual([1, 2, 3, 4]);
  });

  it('gives way to a namesake, and can be spawned again at once after a stop', async () => {
    const { a, b } = shared();
    const first = await b.spawn(Log, { name: 'log', mailbox, place: 'worker' });
    await first.ask('add', 1);
    const second = await a.spawn(Log, { name: 'log', mailbox });
    await second.ask('add', 2);
    await expect
      .poll(() => b.seen('actor-failed'))
      .toMatchObject([{ error: { code: 'NAME_TAKEN' } }]);
    await second.stop();
    await second.send('add', 3);
    await a.spawn(Log, { name: 'log', mailbox });
    expect(await second.ask('items')).toEqual([3]);
  });
});

describe('a quorum below a majority', () => {
  it('reports what it misses as gaps', async () => {
    const { a } = shared();
    expect(() => distributed({ algorithm: 'quorum', replicas, quorum: 1 })).toThrow(/allowLoss/);
    const mailbox = distributed({ algorithm: 'quorum', replicas, quorum: 1, allowLoss: true });
    const log = await a.spawn(Log, { mailbox });
    let items: number[] | undefined;
    for (let n = 0; n < 200; n++) await log.send('add', n);
    let asks = 0;
    for (; items === undefined; asks++) {
      items = await log.ask('items', undefined, { timeoutMs: 100 }).catch(() => undefined);
    }
    const missed = a.seen('gap').reduce((sum: number, { count }: any) => sum + count, 0);
    expect(items).toEqual(items.toSorted((x, y) => x - y));
    expect(missed).toBeGreaterThan(0);
    expect(items.length + missed).toBeGreaterThanOrEqual(200);
    expect(items.length + missed).toBeLessThan(200 + asks);
  });
});

describe('a distributed mailbox on a worker', () => {
  it('keeps all but the message in hand when the worker dies, and fails the asks put aside', async () => {
    const { a, b } = shared();
    const log = await a.spawn(WorkerLog, on('b', { mailbox: distributed() }));
    expect((await log.ask('where')).threadId).not.toBe(0);
    const stopped = await b.spawn(WorkerLog, { place: 'worker', mailbox: distributed() });
    const ask = (ref: any, name: string) =>
      failureOf(ref.ask(name, undefined, { timeoutMs: 20_000 }));
    const outlasting = ask(stopped, 'never');
    await stopped.stop();
    log.tell('add', 'forgotten');
    const died = Promise.all([outlasting, ask(log, 'never'), ask(log, 'aside'), ask(log, 'die')]);
    log.tell('add', 'kept');
    expect(await log.ask('items')).toEqual(['kept']);
    expect(await died).toMatchObject(Array(4).fill({ code: 'WORKER_DIED', delivery: 'unknown' }));
    expect(b.seen('dead-letter')).toMatchObject([{ name: 'die', reason: 'worker-died' }]);
    log.tell('later', 'timer');
    await expect.poll(() => log.ask('items')).toEqual(['kept', 'timer']);

    log.tell('fail', 'stop');
    const left = await failureOf(log.ask('items'));
    expect(left).toMatchObject({ code: 'ACTOR_STOPPED', delivery: 'not-sent' });
  });

  it('can be a child’s, and stops with its parent and at shutdown', async () => {
    const a = await startNode('a');
    for (const [from, place] of [
      ['here', 'worker'],
      ['worker', 'here'],
    ]) {
      const parent = await a.spawn(Agent, { place: from });
      const child = await parent.ask('spawn', { place, mailbox: 'distributed', early: 1 });
      expect(await child.ask('items')).toEqual([1]);
      expect((await child.ask('where')).threadId).not.toBe(0);
      expect(await parent.ask('childKnowsItself')).toBe(true);
      await parent.stop();
    }
    expect((await a.stats()).actors).toBe(0);
    const options = { place: 'worker', mailbox: distributed() };
    await expect(a.spawn(Log, { ...options, args: 'refuse' })).rejects.toThrow(RangeError);
    const [sink, agent] = [await a.spawn(Log), await a.spawn(Agent, options)];
    for (let n = 0; n < 100; n++) agent.tell('relay', { ref: sink, name: 'add', payload: n });
    expect(await a.shutdown()).toEqual({ unfinished: [] });
    expect(a.seen('dead-letter')).toEqual([]);
  });
});
