import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as yieldToLoop } from 'node:timers/promises';
import * as postlane from 'postlane';
import { filter, firstValueFrom } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { stateOf } from '../../../dist/runtime/system/system.js';
import { faultyProxy } from '../../support/faulty-proxy.ts';
import { upTo } from '../../support/system.ts';
import { collect } from '../patterns/stand-ins.ts';
import { onEveryPlacement } from './placements.ts';
import actors from './pools.actors.js';

const { createSystem, fanIn, fanOut, fileStore, scatter } = postlane as any;
const { inMemory, waitFree, distributed, recoverable } = postlane as any;
const ROUTES = ['round-robin', 'least-busy'];

/** How many of six messages, by `tell`, `send` and `ask`, each of `members` gets. */
async function shares(pool: any, members: any[]) {
  const calls = upTo(6).map((n) => pool[['tell', 'send', 'ask'][n % 3]]('put', n));
  await Promise.allSettled(calls);
  return Promise.all(members.map(async (member) => (await member.ask('take')).length));
}

const isShared = async (pool: any) => !(await shares(pool, pool.members)).includes(0);
const indexesIn = (members: any[], refs: unknown[]) => refs.map((ref) => members.indexOf(ref));

/** The indexes of the members that a run of `fanOut` uses. */
async function answerers(pool: any) {
  const refs = await collect(fanOut(pool, 'who', upTo(8)));
  return [...new Set(indexesIn(pool.members, refs))].sort();
}

onEveryPlacement(actors, ({ placement, shared }) => {
  const isStored = placement.mailbox === 'recoverable';

  it('takes members in turn, broadcasts, and stops them all', async () => {
    const pool = await shared().pool('Member', { size: 3, route: 'round-robin' });
    pool.tell('put', 0);
    await pool.send('put', 1);
    await pool.ask('put', 2);
    pool.tell('put', 3);
    expect(await pool.broadcast('take')).toEqual([[0, 3], [1], [2]]);
    await pool.stop();
    // A message loads a stored actor again.
    const after = await Promise.allSettled(pool.members.map((member: any) => member.ask('take')));
    expect(after).toMatchObject(
      upTo(3).map(() => (isStored ? { value: [] } : { reason: { code: 'ACTOR_STOPPED' } })),
    );
  });

  it('keeps a key with its owner, in order, even once the owner has gone', async () => {
    const pool = await shared().pool('Member', { route: { key: (n: number) => n % 4 } });
    for (const n of upTo(12)) pool.tell('put', n);
    await collect(fanOut(pool, 'put', [12, 13, 14, 15]));
    const taken: number[][] = await pool.broadcast('take');
    for (const items of taken) expect(items).toEqual(upTo(16).filter((n) => items.includes(n % 4)));
    expect(taken.flat()).toHaveLength(16);
    await pool.members[0][isStored ? 'delete' : 'stop']();
    await expect(pool.ask('put', taken[0][0])).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
    await expect(collect(fanOut(pool, 'put', taken[0]))).rejects.toMatchObject({
      code: 'FAN_OUT_FAILED',
    });
  });

  // A stored member that stops is only unloaded.
  describe.each(isStored ? [] : ROUTES)('by %s', (route) => {
    it('passes over members that have stopped or failed', async () => {
      const { pool: start, eventsOf } = shared();
      const pool = await start('Member', { size: 3, route });
      const [quitter, crasher, survivor] = pool.members;
      quitter.tell('quit');
      crasher.tell('crash');
      const told = async () => {
        for (const n of upTo(6)) pool.tell('put', n);
        return survivor.ask('take');
      };
      await expect.poll(told).toEqual(upTo(6));
      expect(await shares(pool, [survivor])).toEqual([6]);
      expect(await answerers(pool)).toEqual([2]);
      expect(eventsOf('dead-letter').filter(({ name }) => name === 'who')).toEqual([]);
    });
  });

  describe.each(isStored ? ROUTES : [])('by %s', (route) => {
    it('keeps a stored member that stops or fails, and passes over a deleted one', async () => {
      const pool = await shared().pool('Member', { route });
      const [first, second] = pool.members;
      await first.stop();
      await expect.poll(() => isShared(pool)).toBe(true);
      await expect(first.ask('crash')).rejects.toThrow('fatal');
      await expect.poll(() => isShared(pool)).toBe(true);

      await first.delete();
      await expect.poll(() => shares(pool, [second])).toEqual([6]);
      expect(await answerers(pool)).toEqual([1]);
    });
  });

  it('fans out and in, in order, through mailboxes that are always full', async () => {
    const { pool: start, spawn } = shared();
    const mailbox = placement.mailbox === 'waitFree' ? { laneBytes: 64 } : { capacity: 1 };
    const [pool, target] = await Promise.all([
      start('Member', { mailbox }),
      spawn('Member', { mailbox }),
    ]);
    await fanIn(fanOut(pool, 'double', upTo(20), { ordered: true }), target, 'put');
    expect(await target.ask('take')).toEqual(upTo(20).map((n) => n * 2));
  });

  it('gives a handler’s error to `onError`, or ends the run with it', async () => {
    const pool = await shared().pool('Member');
    const onError = vi.fn();
    const options = { ordered: true, retries: 1, onError };
    expect(await collect(fanOut(pool, 'double', [1, -1, 2], options))).toEqual([2, 4]);
    expect(onError.mock.calls).toEqual([[expect.any(RangeError), -1, 1]]);
    await expect(collect(fanOut(pool, 'double', [1, -1]))).rejects.toMatchObject({
      code: 'FAN_OUT_FAILED',
      input: -1,
      position: 1,
      cause: { message: 'negative' },
    });
    await expect(fanIn([1, -1], pool.members[0], 'double')).rejects.toThrow(RangeError);
  });

  it('loses only its own input when a member fails in the middle of a run', async () => {
    const pool = await shared().pool('Member');
    const onError = vi.fn();
    const inputs = [0, 1, 'crash', 2, 3, 4, 5, 6];
    const results = await collect(fanOut(pool, 'double', inputs, { ordered: true, onError }));
    expect(results).toEqual(upTo(7).map((n) => n * 2));
    expect(onError.mock.calls).toMatchObject([[{ message: 'fatal' }, 'crash', 2]]);
  });

  it('scatters, past a failure if enough are left', async () => {
    const { members } = await shared().pool('Member', { size: 3 });
    const [first] = members;
    expect(indexesIn(members, await scatter(members, 'who'))).toEqual([0, 1, 2]);
    const two = await scatter(members, 'failIf', first, { need: 2 });
    expect(indexesIn(members, two).sort()).toEqual([1, 2]);
    await expect(scatter(members, 'failIf', first)).rejects.toMatchObject({
      code: 'SCATTER_FAILED',
      cause: { errors: [{ message: 'out of stock' }] },
    });
  });
});

it('passes over members whose node has gone, and takes back those that return', async () => {
  const directory = mkdtempSync(join(tmpdir(), 'postlane-pools-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  const proxies = { near: await faultyProxy(), far: await faultyProxy() };
  const startNode = async (name: 'near' | 'far') => {
    const server = createServer().listen(0, '127.0.0.1');
    await once(server, 'listening');
    const { url, retarget } = proxies[name];
    retarget(`ws://127.0.0.1:${(server.address() as AddressInfo).port}`);
    const links = { secret: 'only for tests', maxRedialMs: 50, unreachableMs: 1000 };
    const node = { name, url, listen: { server }, ...links };
    const store = fileStore(join(directory, name));
    const system = await createSystem({ workers: 0, logger: false, actors, store, node });
    onTestFinished(() => system.shutdown({ timeoutMs: 200 }).finally(() => server.close()));
    return system;
  };
  const [near, far] = await Promise.all([startNode('near'), startNode('far')]);
  // So `near` dials only on demand.
  await far.connect(near.url, { timeoutMs: 30_000 });
  const [Member] = actors;
  const place = { nodes: ['near', 'far'] };
  const start = (mailbox: unknown) =>
    Promise.all(ROUTES.map((route) => near.pool(Member, { place, mailbox, route })));
  const ordinary = (await Promise.all([inMemory(), waitFree(), distributed()].map(start))).flat();
  const stored = await start(recoverable());
  const all = [...ordinary, ...stored];
  const expectShared = (pools: any[]) =>
    Promise.all(
      pools.map(async (pool) => {
        await expect.poll(() => isShared(pool)).toBe(true);
        expect(await answerers(pool)).toEqual([0, 1]);
      }),
    );
  const expectOnlyNear = async (pools: any[]) => {
    for (const pool of pools) {
      expect(await shares(pool, [pool.members[0]])).toEqual([6]);
      expect(await answerers(pool)).toEqual([0]);
    }
  };
  const nextPeerDown = () =>
    firstValueFrom(near.events.pipe(filter(({ type }) => type === 'peer-down')));

  const cutOff = nextPeerDown();
  for (const proxy of Object.values(proxies)) {
    proxy.refuse();
    proxy.cut();
  }
  await cutOff;
  await yieldToLoop();
  await expectOnlyNear(all);
  for (const proxy of Object.values(proxies)) proxy.heal();
  await expectShared(all);

  const left = nextPeerDown();
  await far.shutdown();
  await left;
  const [deleted] = stored[0].members;
  await deleted.delete();
  const dials = proxies.far.accepted;
  await startNode('far');
  await near.spawn(Member, { name: deleted.address.split('/')[1], mailbox: recoverable() });
  expect(proxies.far.accepted).toBe(dials);
  // Asking the far member would dial, and that is left to the pool.
  await expect.poll(() => shares(stored[1], [stored[1].members[0]])).not.toEqual([6]);
  await expectShared(stored);
  await expectOnlyNear(ordinary);

  await stored[1].members[0].delete();
  await Promise.allSettled(all.map((pool) => pool.stop()));
  expect(stateOf('test', near).remoting.onUp.size).toBe(0);
});
