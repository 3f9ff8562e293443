import { createSystem, distributed, inMemory, waitFree } from 'postlane';
import { describe, expect, it } from 'vitest';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import { mutant } from '../../support/mutant.ts';
import {
  Agent,
  failureOf,
  Gate,
  Log,
  on,
  sharedNodes,
  startNode,
  startPair,
  Unlisted,
  unhurried,
  WorkerLog,
} from './nodes.ts';

const shared = sharedNodes('a', 'b');

describe('an actor on another node', () => {
  it('is on a peer that is announced, and is found there by the node’s own name', async () => {
    const { a, b } = await startPair();
    await a.spawn(Log, on('b', { name: 'log' }));
    expect(a.seen('peer-up')).toEqual([{ type: 'peer-up', node: 'b' }]);
    const found = await b.lookup(Log, 'log', { node: 'b' });
    expect(found.address).toBe('Log/log');
    expect(found).toBe(await b.lookup(Log, 'log'));
  });

  it('is spawned only if that node lists its definition', async () => {
    const { a, b } = await startPair();
    const error = await failureOf(a.spawn(Unlisted, on('b')));
    expect(error).toMatchObject({ code: 'DEFINITION_MISSING' });
    expect(error.message).toContain('`actors`');
    expect(b.logs).toMatchObject([{ node: 'a', definition: 'Unlisted' }]);
    expect(await (await a.spawn(Log, on('b'))).ask('echo', 1)).toBe(1);
  });

  it('keeps module paths off the link', async () => {
    const proxy = await faultyProxy();
    const [a, b] = await Promise.all([startNode('a', { listen: undefined }), startNode('b')]);
    proxy.retarget(b.url);
    const chunks: Buffer[] = [];
    proxy.onData = (chunk) => chunks.push(chunk);
    await a.connect(proxy.url);
    await a.spawn(Log, on('b', { args: 'a-marker' }));
    const sent = Buffer.concat(chunks);
    expect(sent.includes('a-marker')).toBe(true);
    expect(sent.includes('actors.js')).toBe(false);
  });

  it('takes and returns messages far longer than a frame, or than the buffers', async () => {
    const { a } = await startPair({ bufferBytes: 200_000 });
    const log = await a.spawn(Log, on('b'));
    const agent = await a.spawn(Agent, { place: 'worker' });
    const payload = 'x'.repeat(1_200_000);
    expect((await log.ask('echo', payload)) === payload).toBe(true);
    expect((await agent.ask('relay', { ref: log, name: 'echo', payload })) === payload).toBe(true);
  });

  it('gets one thread’s calls in order, from and to every thread and mailbox', async () => {
    const { a, b } = shared();
    const host = await a.spawn(Agent, on('b'));
    const mailboxes = { inMemory: { capacity: 7 }, waitFree: { laneBytes: 256 } };
    for (const from of ['here', 'worker']) {
      const agent = await a.spawn(Agent, { place: from });
      for (const place of ['here', 'worker']) {
        for (const [mailbox, options] of Object.entries(mailboxes)) {
          const ref = await host.ask('spawn', { place, mailbox, options });
          expect((await ref.ask('where')).threadId !== 0).toBe(place === 'worker');
          const counted = await agent.ask('mix', { ref, count: 200, thenStop: true });
          expect(counted).toEqual({ next: 200, faults: 0 });
        }
      }
    }
    expect([...a.seen('dead-letter'), ...b.seen('dead-letter')]).toEqual([]);
  });

  it('is reached by a third node, which dials on demand', async () => {
    const [a, b, c] = await Promise.all(['a', 'b', 'c'].map((name) => startNode(name)));
    await Promise.all([a.connect(b.url), a.connect(c.url)]);
    const ref = await a.spawn(Log, on('b', { mailbox: waitFree() }));
    const agent = await a.spawn(Agent, on('c'));
    expect(await agent.ask('relay', { ref, name: 'self' })).toBe(ref);
    expect(c.seen('peer-up').map(({ node }: any) => node)).toEqual(['a', 'b']);
  });

  it('is reached over its own link when its node only dials out', async () => {
    const [a, b] = await Promise.all([startNode('a', { listen: undefined }), startNode('b')]);
    expect(await a.connect(b.url)).toBe('b');
    expect(a.url).toBeUndefined();
    expect(await (await b.spawn(Log, on('a'))).ask('echo', 7)).toBe(7);
  });

  it('loses nothing when its senders together have more waiting than one thread may', async () => {
    const { load } = mutant({
      file: 'runtime/actor/route.js',
      find: 'MAX_WAITING = 1_000_000',
      replace: 'MAX_WAITING = 1000',
    });
    const b = await startNode('b', {}, {}, await load('runtime/index.js'));
    const a = await startNode('a');
    await a.connect(b.url);
    const gate = await a.spawn(Gate);
    const log = await a.spawn(Log, on('b', { mailbox: waitFree({ laneBytes: 1024 }) }));
    log.tell('block', gate);
    for (let n = 0; n < 5000; n++) log.tell('count', n);
    const counted = log.ask('counted');
    const stopped = log.stop();
    await a.lookup(Log, 'all of that has arrived', { node: 'b' });
    gate.tell('open');
    expect(await counted).toEqual({ next: 5000, faults: 0 });
    await stopped;
  });

  it('gets what was sent just before its sender shut down', async () => {
    const { a, b } = await startPair();
    const log = await a.spawn(Log, on('b', { name: 'log', mailbox: inMemory({ capacity: 50 }) }));
    for (let n = 0; n < 1000; n++) log.send('count', n);
    await a.shutdown();
    expect(await (await b.lookup(Log, 'log')).ask('counted')).toEqual({ next: 1000, faults: 0 });
    await expect.poll(() => b.seen('peer-down')).toMatchObject([{ node: 'a', reason: 'left' }]);
    expect(a.logs).toEqual([]);
  });

  it('gets what a `stopped` hook sent during shutdown, from any thread', async () => {
    const { a, b } = await startPair();
    const names: string[] = [];
    for (const place of ['here', 'worker']) {
      for (const mailbox of [inMemory({ capacity: 5 }), distributed({ capacity: 5 })]) {
        const name = `${place} ${mailbox.kind}`;
        const agent = await a.spawn(Agent, { place });
        await agent.ask('bequeath', await a.spawn(Log, on('b', { name, mailbox })));
        names.push(name);
      }
    }
    expect(await a.shutdown()).toEqual({ unfinished: [] });
    const counted = names.map(async (name) => (await b.lookup(Log, name)).ask('counted'));
    expect(await Promise.all(counted)).toEqual(names.map(() => ({ next: 100, faults: 0 })));
  });

  it('is let go of when idle, unless it is watched, and reached again', async () => {
    const { load } = mutant(
      ...['remote/outbound-session', 'mailboxes/distributed/registry'].map((name) => {
        return {
          file: `runtime/${name}.js`,
          find: 'SWEEP_MS = 5_000',
          replace: 'SWEEP_MS = 10',
        };
      }),
    );
    const a = await startNode('a', {}, {}, await load('runtime/index.js'));
    await a.connect((await startNode('b')).url);
    const agent = await a.spawn(Agent);
    const watched = await a.spawn(Log, on('b'));
    await agent.ask('watch', watched);
    const use = async (name: string, mailbox: unknown) => {
      const ref = await a.spawn(Log, on('b', { name, mailbox }));
      await ref.ask('add', 1);
      return new WeakRef(ref);
    };
    const refs = [await use('pushed', inMemory()), await use('pulled', distributed())];
    const isCollected = () => {
      globalThis.gc?.();
      return refs.every((ref) => ref.deref() === undefined);
    };
    await expect.poll(isCollected).toBe(true);

    for (const name of ['pushed', 'pulled']) {
      expect(await (await a.lookup(Log, name, { node: 'b' })).ask('items')).toEqual([1]);
    }
    watched.tell('fail', 'stop');
    await expect.poll(() => agent.ask('ended')).toEqual([[watched.address, 'failed']]);
  });

  it('refuses new asks once its node has begun to shut down', async () => {
    const { a, b } = await startPair();
    const gate = await a.spawn(Gate);
    const log = await a.spawn(Log, on('b'));
    const pulling = await b.spawn(Log, on('a', { mailbox: distributed() }));
    await pulling.send('block', gate);
    // Waits for that message to be done with.
    const shutdown = b.shutdown();
    const error = await failureOf(log.ask('items'));
    gate.tell('open');
    expect(error).toMatchObject({ code: 'UNREACHABLE', delivery: 'not-sent' });
    expect(await shutdown).toEqual({ unfinished: [] });
  });

  it('can be a member of a pool', async () => {
    const { a, b } = await startPair();
    const pool = await a.pool(Log, { size: 4, place: { nodes: ['a', 'b'] } });
    expect(await pool.broadcast('echo', 1)).toEqual([1, 1, 1, 1]);
    expect([(await a.stats()).actors, (await b.stats()).actors]).toEqual([2, 2]);
  });

  it('runs on that node’s workers if its definition says so, and the node has any', async () => {
    const [a, b] = await Promise.all([
      startNode('a', {}, { workers: 0 }),
      startNode('b', {}, { workers: 2 }),
    ]);
    await a.connect(b.url);
    const threadsOf = async (node: any) => {
      const pool = await node.pool(WorkerLog, { size: 4, place: { nodes: ['a', 'b'] } });
      const [a1, b1, a2, b2] = (await pool.broadcast('where')).map(({ threadId }: any) => threadId);
      await pool.stop();
      return [a1, a2, new Set([0, b1, b2]).size - 1];
    };
    expect([await threadsOf(a), await threadsOf(b)]).toEqual([
      [0, 0, 2],
      [0, 0, 2],
    ]);

    const parent = await a.spawn(Agent);
    const spawn = () => parent.ask('spawn', { place: { node: 'b' }, onWorker: true, early: 1 });
    const [one, two] = [await spawn(), await spawn()];
    expect((await one.ask('where')).threadId).not.toBe(0);
    expect(await parent.ask('childKnowsItself')).toBe(true);
    one.tell('fail', 'restart');
    await expect.poll(() => two.ask('items')).toEqual([]);
    expect(await b.shutdown()).toEqual({ unfinished: [] });
    await expect
      .poll(async () => (await parent.ask('ended')).map(([, reason]: string[]) => reason))
      .toEqual(['stopped', 'stopped']);
  });
});

describe.each(['here', 'worker'])('a child on another node, with its parent %s', (place) => {
  const child = { place: { node: 'b' } };

  it('takes messages at once, has one ref, and stops with its parent', async () => {
    const { a } = shared();
    const parent = await a.spawn(Agent, { place, name: 'p' });
    const ref = await parent.ask('spawn', { ...child, name: 'c', early: 'first' });
    expect(ref.address).toBe('Agent/p/c');
    expect(await ref.ask('items')).toEqual(['first']);
    expect(await parent.ask('childKnowsItself')).toBe(true);
    await parent.stop();
    await expect(ref.ask('items')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
  });

  it('fails if its definition is not listed there', async () => {
    const { a } = shared();
    const parent = await a.spawn(Agent, { place });
    const ref = await parent.ask('spawn', { ...child, unlisted: true });
    await expect.poll(() => parent.ask('ended')).toEqual([[ref.address, 'failed']]);
    await expect
      .poll(() => a.seen('actor-failed'))
      .toMatchObject([{ error: { code: 'DEFINITION_MISSING' } }]);
  });
});

describe('a child on another node', () => {
  it('gets messages that overtake the request to start it', async () => {
    const proxy = await faultyProxy();
    const a = await startNode('a', { listen: undefined });
    const [b, c] = await Promise.all([startNode('b'), startNode('c')]);
    proxy.retarget(b.url);
    await Promise.all([a.connect(proxy.url), a.connect(c.url)]);
    proxy.refuse();
    proxy.cut();
    const ref = await (await c.spawn(Agent, on('a'))).ask('spawn', { place: { node: 'b' } });
    ref.tell('add', 'early');
    const items = ref.ask('items');
    await c.spawn(Gate, on('b'));
    proxy.heal();
    expect(await items).toEqual(['early']);
  });
});

describe('the node option', () => {
  it('is named by what needs it', async () => {
    const system = await createSystem({ logger: false });
    const calls = [
      system.connect('ws://127.0.0.1:1'),
      system.lookup(Log, 'x', { node: 'b' }),
      system.spawn(Log, on('b') as any),
    ];
    for (const call of calls) await expect(call).rejects.toThrow(/`node` option/);
    await system.shutdown();
  });

  it('is checked, as is the name of a node', async () => {
    await expect(startNode('a', { secret: undefined })).rejects.toThrow(/secret must be/);
    const a = await startNode('a');
    const listen = { port: Number(new URL(a.url).port) };
    await expect(startNode('b', { listen })).rejects.toMatchObject({ code: 'LISTEN_FAILED' });
    await expect(a.spawn(Log, on('\n'))).rejects.toThrow(/place.node must be/);
  });
});

describe('a node that was never joined', () => {
  it('is named at once, with those that were and the remedy', async () => {
    const { a } = shared();
    const error = {
      code: 'UNREACHABLE',
      delivery: 'not-sent',
      message: expect.stringMatching(/not joined to a node named "B", only to .*'b'.*connect/),
    };
    expect(await failureOf(a.spawn(Log, on('B')))).toMatchObject(error);
    expect(await failureOf(a.lookup(Log, 'x', { node: 'B' }))).toMatchObject(error);
    expect(await failureOf(a.pool(Log, { size: 2, place: { nodes: ['b', 'B'] } }))).toMatchObject(
      error,
    );
    for (const place of ['here', 'worker']) {
      await (await a.spawn(Agent, { place })).ask('spawn', on('B'));
    }
    await expect.poll(() => a.seen('actor-failed')).toMatchObject([{ error }, { error }]);
  });

  it('is reached through a ref that is used just as a spawn there fails', async () => {
    const [{ a }, c] = [await startPair(), await startNode('c')];
    await c.connect(a.url);
    const keeper = await c.spawn(Log, on('a', { name: 'keeper' }));
    const remote = await a.spawn(Log, on('b', { mailbox: distributed() }));
    await (await a.lookup(Log, 'keeper')).ask('add', remote);
    const [log] = await keeper.ask('items');
    const failure = failureOf(c.spawn(Log, on('b')));
    log.tell('add', 1);
    expect(await failure).toMatchObject({ code: 'UNREACHABLE' });
    expect(await log.ask('items')).toEqual([1]);
  });

  it.each([
    ['here', 'here'],
    ['here', 'worker'],
    ['worker', 'worker'],
  ])('is dialled, while a spawn (%s) waits, at the address in a ref (%s)', async (first, then) => {
    const [{ a }, c] = [shared(), await startNode(`c ${first} ${then}`)];
    await c.connect(a.url);
    const keeper = await c.spawn(Log, on('a', { name: c.url }));
    await (await a.lookup(Log, c.url)).ask('add', await a.spawn(Log, on('b')));
    const [ref] = await keeper.ask('items');
    // While this goes on, any name may turn out to be real.
    const proxy = await faultyProxy();
    c.connect(proxy.url, unhurried).catch(() => {});
    const child = await (await c.spawn(Agent, { place: first })).ask('spawn', on('b'));
    const agent = await c.spawn(Agent, { place: then });
    expect(await agent.ask('relay', { ref, name: 'echo', payload: 1 })).toBe(1);
    expect(await child.ask('echo', 2)).toBe(2);
  });

  it('is waited for while a `connect` is under way', async () => {
    const [a, b] = await Promise.all([startNode('a'), startNode('b')]);
    const [, log] = await Promise.all([a.connect(b.url), a.spawn(Log, on('b'))]);
    expect(await log.ask('echo', 1)).toBe(1);
  });
});
