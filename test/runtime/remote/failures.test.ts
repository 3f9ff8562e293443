import { distributed, fanOut, inMemory } from 'postlane';
import { describe, expect, it } from 'vitest';
import { campaign } from '../../support/campaign.ts';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import { seeded } from '../../support/random.ts';
import { Agent, failureOf, forkNode, Log, on, startNode, unhurried } from './nodes.ts';

/** Node `a` here, and `b` in a process of its own that `a` reaches only through a proxy. */
async function throughProxy(node: object = {}) {
  const proxy = await faultyProxy();
  const [a, b] = await Promise.all([
    startNode('a', { ...node, listen: undefined }),
    forkNode('b', node),
  ]);
  proxy.retarget(b.url);
  await a.connect(proxy.url, unhurried);
  return { a, b, proxy };
}

describe('a link that is cut', () => {
  campaign(
    'carries $messages messages through $cuts cuts with none lost, repeated or reordered',
    { short: { messages: 100_000, cuts: 10 }, long: { messages: 1_000_000, cuts: 100 } },
    async ({ messages, cuts }) => {
      const { a, proxy } = await throughProxy();
      const log = await a.spawn(Log, on('b'));
      const fromWorker = await a.spawn(Log, on('b'));
      const agent = await a.spawn(Agent, { place: 'worker' });
      const random = seeded(5);
      proxy.cutEvery(() => 50_000 + random() * 250_000);
      const poured = agent.ask('pour', { ref: fromWorker, count: 20_000 });
      for (let n = 0; n < messages; n++) await log.send('count', n);
      expect(await log.ask('counted')).toEqual({ next: messages, faults: 0 });
      await poured;
      const counted = await agent.ask('relay', { ref: fromWorker, name: 'counted' });
      expect(counted).toEqual({ next: 20_000, faults: 0 });
      proxy.cutEvery();
      expect(proxy.cuts).toBeGreaterThanOrEqual(cuts);
      expect([a.seen('peer-up').length, a.seen('peer-down').length]).toEqual([1, 0]);
    },
  );
});

describe('a link that goes silent', () => {
  it('is given up by both ends, and its refs work again when it returns', {
    tags: ['long'],
  }, async () => {
    const { a, b, proxy } = await throughProxy({ unreachableMs: 1000, handshakeMs: 500 });
    const log = await a.spawn(Log, on('b', { mailbox: inMemory({ capacity: 2 }) }));
    const agent = await a.spawn(Agent, { place: 'worker' });
    const child = await agent.ask('spawn', { place: { node: 'b' } });
    await agent.ask('watch', log);
    await agent.ask('relay', { ref: log, name: 'add', payload: 'kept' });

    proxy.freeze();
    log.tell('add', 'in doubt');
    const failures = await Promise.all(
      [
        log.ask('items'),
        log.send('add', 'waiting'),
        agent.ask('relay', { ref: log, name: 'items' }),
        child.stop(),
        a.lookup(Log, 'x', { node: 'b' }),
      ].map(failureOf),
    );
    expect(failures.map(({ code, delivery }) => `${code} ${delivery}`)).toEqual(
      ['unknown', 'not-sent', 'unknown', 'unknown', 'unknown'].map((fate) => `UNREACHABLE ${fate}`),
    );
    const unconfirmed = { address: log.address, node: 'b', delivery: 'unknown' };
    expect(a.seen('unconfirmed')).toMatchObject([2, 1].map((count) => ({ ...unconfirmed, count })));
    expect(await agent.ask('ended')).toEqual([child, log].map((r) => [r.address, 'unreachable']));
    expect(a.seen('peer-down')).toMatchObject([{ node: 'b', reason: 'unreachable' }]);
    await expect
      .poll(() => b.events)
      .toContainEqual({ type: 'peer-down', node: 'a', reason: 'unreachable' });

    proxy.heal();
    await expect.poll(() => a.seen('peer-up')).toHaveLength(2);
    expect(await log.ask('items')).toEqual(['kept']);
    expect(await agent.ask('relay', { ref: log, name: 'items' })).toEqual(['kept']);
    await expect(child.ask('items')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
  });
});

describe('a node restarted under its old name and port', () => {
  it('is told from its predecessor, whose refs reach none of its actors', async () => {
    const [a, first] = await Promise.all([startNode('a'), forkNode('b')]);
    await a.connect(first.url);
    const old = await a.spawn(Log, on('b', { name: 'log' }));
    const cutShort = failureOf(old.ask('never'));
    await old.ask('items');
    await first.kill();
    await startNode('b', { listen: { port: first.port } });
    expect(await cutShort).toMatchObject({ code: 'UNREACHABLE', delivery: 'unknown' });
    expect(a.seen('peer-down')).toMatchObject([{ reason: 'restarted' }]);

    // It has the same name, address and number as the old one.
    const fresh = await a.spawn(Log, on('b', { name: 'log' }));
    expect(fresh).not.toBe(old);
    old.tell('add', 'stale');
    await expect(old.ask('items')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
    await old.stop();
    expect(await fresh.ask('items')).toEqual([]);
  });
});

describe('a node that is known to be gone', () => {
  const patient = { unreachableMs: 600_000 };

  it('fails each call after one dial, and is reached as soon as it is back', async () => {
    const proxy = await faultyProxy();
    const a = await startNode('a', { ...patient, minRedialMs: 60_000, maxRedialMs: 60_000 });
    const b = await startNode('b');
    proxy.retarget(b.url);
    await a.connect(proxy.url);
    const log = await a.spawn(Log, on('b'));
    const agent = await a.spawn(Agent, { place: 'worker' });
    await b.shutdown();
    await expect.poll(() => a.seen('peer-down')).toHaveLength(1);

    proxy.refuse();
    const calls = [
      () => log.ask('items', undefined, { timeoutMs: 5000 }),
      () => agent.ask('relay', { ref: log, name: 'items' }),
      () => a.spawn(Log, on('b')),
    ];
    for (const call of calls) {
      expect(await failureOf(call())).toMatchObject({ code: 'UNREACHABLE', delivery: 'not-sent' });
    }
    expect(proxy.accepted).toBeLessThanOrEqual(1 + calls.length);

    proxy.retarget((await startNode('b')).url);
    proxy.heal();
    expect(await (await a.spawn(Log, on('b'))).ask('echo', 1)).toBe(1);
  });

  it('fails a call soon if there is nowhere to dial', async () => {
    const [a, b] = await Promise.all([
      startNode('a', patient),
      startNode('b', { listen: undefined }),
    ]);
    await b.connect(a.url);
    const log = await a.spawn(Log, on('b'));
    await b.shutdown();
    await expect.poll(() => a.seen('peer-down')).toHaveLength(1);
    const failure = await failureOf(log.ask('items', undefined, { timeoutMs: 5000 }));
    expect(failure).toMatchObject({ code: 'UNREACHABLE', delivery: 'not-sent' });
  });
});

describe('shutdown', () => {
  it('keeps to its timeout when a peer and replica has gone silent', async () => {
    const proxy = await faultyProxy();
    const a = await startNode('a', { listen: undefined });
    proxy.retarget((await startNode('b')).url);
    await a.connect(proxy.url);
    const log = await a.spawn(Log, on('b'));
    const mailbox = distributed({ algorithm: 'quorum', replicas: ['b'], deadlineMs: 5000 });
    await (await a.spawn(Log, { name: 'log', mailbox })).ask('items');
    proxy.freeze();
    log.tell('add', 1);
    const start = performance.now();
    await a.shutdown({ timeoutMs: 50 });
    // Left to themselves, the link would wait 2 s and the mailbox 10.
    expect(performance.now() - start).toBeLessThan(1900);
    expect(a.seen('unconfirmed')).toMatchObject([{ address: log.address, count: 1 }]);
  });
});

describe('a peer that stops reading', () => {
  it('leaves the sender’s memory bounded, and other peers and actors unaffected', {
    tags: ['long'],
  }, async () => {
    const [a, b, c] = await Promise.all([
      startNode('a', { unreachableMs: 60_000 }),
      forkNode('b', { unreachableMs: 60_000 }),
      startNode('c'),
    ]);
    await Promise.all([a.connect(b.url), a.connect(c.url)]);
    const stuck = await Promise.all(Array.from({ length: 4 }, () => a.spawn(Log, on('b'))));
    const agents = [await a.spawn(Agent, { place: 'worker' }), await a.spawn(Agent)];
    const other = await a.spawn(Log, on('c'));
    const inUse = () => {
      globalThis.gc?.();
      const { heapUsed, arrayBuffers } = process.memoryUsage();
      return heapUsed + arrayBuffers;
    };
    const before = inUse();

    b.freeze();
    let told = 0;
    for (const agent of agents) {
      const floods = stuck.map((ref) => agent.ask('flood', { ref, bytes: 10_000 }));
      for (const flood of await Promise.all(floods)) {
        expect(flood.code).toBe('MAILBOX_FULL');
        told += flood.told;
      }
      expect(await agent.ask('relay', { ref: other, name: 'echo', payload: 1 })).toBe(1);
    }
    expect(told * 10_000).toBeLessThan(6 * 2 ** 20);
    expect(inUse() - before).toBeLessThan(24 * 2 ** 20);
    expect(() => stuck[0].tell('add', 1)).toThrow(/The link to "b"/);

    const waiting = agents.map((agent) => agent.ask('relay', { ref: stuck[0], name: 'items' }));
    b.thaw();
    expect(await Promise.all(waiting)).toEqual([[], []]);
    expect(a.logs).toEqual([]);
  });
});

describe('a node killed during fanOut', () => {
  it('leaves each input with exactly one result', { tags: ['long'] }, async () => {
    const node = { unreachableMs: 1000 };
    const [a, b, c] = await Promise.all([startNode('a', node), forkNode('b'), startNode('c')]);
    await Promise.all([a.connect(b.url, unhurried), a.connect(c.url, unhurried)]);
    const pool = await a.pool(Log, { size: 4, place: { nodes: ['b', 'c'] } });
    const inputs = Array.from({ length: 300 }, (_, n) => ({ n, ms: 1 }));
    const results: any[] = [];
    for await (const result of fanOut(pool, 'slow' as never, inputs as never[])) {
      if (results.push(result) === 50) await b.kill();
    }
    expect(results.map(({ n }) => n).sort((x, y) => x - y)).toEqual(inputs.map(({ n }) => n));
    expect(new Set(results.map(({ pid }) => pid))).toEqual(new Set([b.pid, process.pid]));
    expect(a.seen('peer-down')).toMatchObject([{ node: 'b' }]);
  });
});
