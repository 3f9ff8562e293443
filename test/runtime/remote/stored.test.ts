import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { defineActor, fileStore, recoverable } from 'postlane';
import { afterAll, describe, expect, it } from 'vitest';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import { Account, Agent, failureOf, forkNode, Log, on, startNode } from './nodes.ts';

const root = mkdtempSync(join(tmpdir(), 'postlane-nodes-'));
afterAll(() => rmSync(root, { recursive: true, force: true }));
const newDirectory = () => mkdtempSync(join(root, 'store-'));
const withStore = (options?: object) => ({ store: fileStore(newDirectory(), options) });
const stored = (name: string) => ({ name, mailbox: recoverable() });

describe.each([
  ['no store', () => ({})],
  ['a store of its own', withStore],
])('a recoverable actor, called from a node with %s', (_, optionsOfCaller) => {
  it('is spawned and found, honours ids, tells outcomes, and is deleted', async () => {
    const a = await startNode('a', {}, optionsOfCaller());
    const b = await startNode('b', {}, withStore());
    await a.connect(b.url);
    const alice = await a.spawn(Account, on('b', stored('alice')));
    expect(await a.lookup(Account, 'alice', { node: 'b' })).toBe(alice);

    alice.tell('deposit', { amount: 1 });
    for (let again = 0; again < 2; again++) {
      await alice.send('deposit', { amount: 10 }, { id: { sender: 'a', seq: 1 } });
      expect(await alice.ask('deposit', { amount: 100 }, { id: 'p' })).toBe(1111);
    }
    expect(await alice.outcome('p')).toEqual({ status: 'done', reply: 1111 });
    expect(await alice.outcome('q')).toMatchObject({ status: 'absent' });
    const conflict = await failureOf(alice.ask('deposit', { amount: 5 }, { id: 'p' }));
    expect(conflict).toMatchObject({ code: 'ID_CONFLICT' });
    await expect(alice.ask('fail', undefined, { id: 'f' })).rejects.toThrow(RangeError);
    expect(await alice.outcome('f')).toMatchObject({ error: expect.any(RangeError) });

    const agent = await a.spawn(Agent, { place: 'worker' });
    expect(await agent.ask('relay', { ref: alice, name: 'books' })).toMatchObject({
      balance: 1111,
    });
    await alice.stop();
    expect(await a.spawn(Account, on('b', stored('alice')))).toBe(alice);
    expect(await alice.ask('books')).toMatchObject({ balance: 1111 });
    await alice.delete();
    expect(await a.lookup(Account, 'alice', { node: 'b' })).toBeUndefined();
  });

  it('keeps refs that work on either node, and on a third', async () => {
    const a = await startNode('a', {}, optionsOfCaller());
    const [b, c] = await Promise.all([startNode('b', {}, withStore()), startNode('c')]);
    await Promise.all([a.connect(b.url), a.connect(c.url)]);
    const alice = await a.spawn(Account, on('b', stored('alice')));
    const log = await a.spawn(Log);
    await alice.send('keep', log);
    expect((await alice.ask('books')).kept).toBe(log);
    const { kept } = await (await b.lookup(Account, 'alice')).ask('books');
    expect(await kept.ask('echo', 1)).toBe(1);
    const agent = await a.spawn(Agent, on('c'));
    expect((await agent.ask('relay', { ref: alice, name: 'books' })).kept).toBe(log);
    expect([a, b, c].flatMap(({ logs }) => logs)).toEqual([]);
  });

  it('is not answered for until a buffered store has synced', async () => {
    const spec: any = fileStore(newDirectory(), { durability: 'buffered' });
    let stall: Promise<void> | undefined;
    const open = async (state: unknown) => {
      const opened = await spec.open(state);
      const commit = opened.store.commit.bind(opened.store);
      opened.store.commit = async (...batch: unknown[]) => {
        await stall;
        return commit(...batch);
      };
      return opened;
    };
    const a = await startNode('a', {}, optionsOfCaller());
    const b = await startNode('b', {}, { store: { ...spec, open } });
    await a.connect(b.url);
    const alice = await a.spawn(Account, on('b', stored('alice')));
    const log = await a.spawn(Log, on('b'));
    await alice.ask('books');

    let resume = () => {};
    stall = new Promise((resolve) => {
      resume = resolve;
    });
    let isAnswered = false;
    const answer = alice.ask('deposit', { amount: 1 }).finally(() => {
      isAnswered = true;
    });
    await log.ask('items');
    expect(await b.entity(Account, 'alice').ask('books')).toMatchObject({ balance: 1001 });
    await log.ask('items');
    const wasEarly = isAnswered;
    resume();
    expect([wasEarly, await answer]).toEqual([false, 1001]);
  });
});

describe('a node whose store is still opening', () => {
  it('has peers wait rather than find its actors gone, and keeps the mail of one that leaves', async () => {
    const proxy = await faultyProxy();
    const spec: any = fileStore(newDirectory());
    const a = await startNode('a', { listen: undefined });
    const leaver = await startNode('leaver', { listen: undefined });
    const first = await startNode('b', {}, { store: spec });
    proxy.retarget(first.url);
    await a.connect(proxy.url);
    const alice = await a.spawn(Account, on('b', stored('alice')));
    await leaver.connect(proxy.url);
    const same = await leaver.lookup(Account, 'alice', { node: 'b' });
    await first.shutdown();
    await expect.poll(() => [a, leaver].flatMap((each) => each.seen('peer-down'))).toHaveLength(2);

    let asked: Promise<unknown> | undefined;
    const open = async (state: any) => {
      proxy.retarget(state.remoting.url);
      await expect.poll(() => [a, leaver].flatMap((each) => each.seen('peer-up'))).toHaveLength(4);
      asked = alice.ask('books');
      same.tell('deposit', { amount: 1 });
      await leaver.shutdown();
      await expect.poll(() => state.reporter.counts.get('peer-down')).toBe(1);
      return spec.open(state);
    };
    await startNode('b', {}, { store: { ...spec, open } });
    expect(await asked).toMatchObject({ balance: 1001 });
  });
});

describe('transfers between the stores of two nodes', () => {
  it('carry refs', async () => {
    const [a, b] = await Promise.all(['a', 'b'].map((name) => startNode(name, {}, withStore())));
    await a.connect(b.url);
    const bob = await a.spawn(Account, on('b', stored('bob')));
    const log = await a.spawn(Log);
    await a.entity(Account, 'alice').ask('pass', { to: bob, ref: log });
    await expect.poll(async () => (await bob.ask('books')).kept === log).toBe(true);
  });

  it('conserve money, once each and in order, while either node is killed', {
    tags: ['long'],
  }, async () => {
    const names = ['a', 'b'];
    const proxies = [await faultyProxy(), await faultyProxy()];
    const directories = names.map(newDirectory);
    const client = await startNode('client', { listen: undefined });
    const start = async (index: number) => {
      const peers = index === 1 ? [proxies[0].url] : [];
      const node = await forkNode(names[index], { directory: directories[index], peers });
      proxies[index].retarget(node.url);
      return node;
    };
    const nodes = [await start(0), await start(1)];
    for (const { url } of proxies) await client.connect(url);
    const accounts = await Promise.all(names.map((n) => client.spawn(Account, on(n, stored(n)))));

    let isOver = false;
    const done = [0, 0];
    const pay = async (from: number, payer: number) => {
      for (let seq = 1; !isOver; seq++) {
        const order = { to: accounts[1 - from], amount: 1 + from };
        const id = { sender: `payer-${payer}`, seq };
        for (;;) {
          const error = await failureOf(accounts[from].ask('transfer', order, { id }));
          if (error === undefined) break;
          if (error.code !== 'UNREACHABLE') throw error;
        }
        done[from]++;
      }
    };
    const payers = Promise.all(Array.from({ length: 16 }, (_, payer) => pay(payer % 2, payer)));
    for (const victim of [0, 1]) {
      const before = [...done];
      await expect.poll(() => done.every((count, from) => count > before[from] + 50)).toBe(true);
      await nodes[victim].kill();
      nodes[victim] = await start(victim);
    }
    isOver = true;
    await payers;

    const moved = done[0] - 2 * done[1];
    await expect
      .poll(() => Promise.all(accounts.map((account) => account.ask('books'))))
      .toMatchObject([
        { balance: 1000 - moved, sent: done[0], received: done[1], faults: 0 },
        { balance: 1000 + moved, sent: done[1], received: done[0], faults: 0 },
      ]);
  });
});

it('answers sends past the capacity of an actor that leaves memory while it waits to load', async () => {
  let open = () => {};
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  let begun = 0;
  const work = () => {
    begun++;
    return opened;
  };
  const Slow = defineActor({ name: 'Slow', on: { work } });
  const a = await startNode('a', {}, { workers: 0, actors: [Slow], ...withStore() });
  const b = await startNode(
    'b',
    {},
    { workers: 0, actors: [Slow], ...withStore({ maxLoaded: 1 }) },
  );
  await a.connect(b.url);
  const { cache } = b.constructor.stateOf(b).persistence.coordinator;
  const small = await a.spawn(Slow, on('b', { mailbox: recoverable({ capacity: 1 }) }));
  await b.entity(Slow, 'busy').send('work');
  await expect.poll(() => cache.entries.has(small.address)).toBe(false);

  small.tell('work');
  const sent = small.send('work', undefined, { timeoutMs: 30_000 });
  const hasLeft = () =>
    cache.loadLimit.isWaiting(small.address) && !cache.entries.has(small.address);
  // On a slow machine the limit may rise first.
  await expect.poll(() => hasLeft() || begun > 1).toBe(true);
  open();
  await expect(sent).resolves.toBeUndefined();
});
