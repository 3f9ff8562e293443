import { defineActor } from 'postlane';
import { describe, expect, it } from 'vitest';
import { campaign } from '../../support/campaign.ts';
import { Account, balanceOf, boot, gate, keepSlicesOpen, PLACES, range, spin } from './systems.ts';

/** How much each of the store's counters grows during `work`. */
async function cost(counters: any, work: () => Promise<unknown>) {
  const before = { ...counters };
  await work();
  return Object.fromEntries(Object.keys(before).map((key) => [key, counters[key] - before[key]]));
}

const ROOMY = { tuning: { firstSegmentBytes: 2 ** 20 } };

describe.each(PLACES)('the cost of a recoverable actor on $place', ({ Account }) => {
  it.each([
    { ids: 'no ids', idOf: () => undefined },
    { ids: 'string ids', idOf: (seq: number) => `id-${seq}` },
    { ids: 'numbered ids', idOf: (seq: number) => ({ sender: 's', seq }) },
  ])('is 1 sync for a lone send and at most 2 for a lone ask, with $ids', async ({ idOf }) => {
    const { system, counters } = await boot(undefined, ROOMY);
    const alice = system.entity(Account, 'alice');
    await alice.ask('deposit', 1, { id: idOf(1) });
    const ask = await cost(counters, () => alice.ask('deposit', 1, { id: idOf(2) }));
    expect([1, 2]).toContain(ask.syncs);
    const send = await cost(counters, () => alice.send('deposit', 1, { id: idOf(3) }));
    expect(send).toMatchObject({ syncs: 1, reads: 0 });
  });

  it('is no write for 10,000 lookups and readOnly asks', { tags: ['long'] }, async () => {
    const { system, counters } = await boot(undefined, ROOMY);
    const alice = system.entity(Account, 'alice');
    await alice.ask('deposit', 1);
    const spent = await cost(counters, async () => {
      const reads = range(5000).flatMap((i) => [
        system.lookup(Account, i % 2 ? 'alice' : `nobody-${i}`),
        (i % 100 ? alice : system.entity(Account, `new-${i}`)).ask('read'),
      ]);
      expect((await Promise.all(reads)).filter(Boolean)).toHaveLength(7500);
      await system.sync();
      await system.shutdown();
    });
    expect(spent).toMatchObject({ syncs: 0, valuesWritten: 0 });
  });
});

describe('the cost of recovery', () => {
  it.each([1, 256])('is at most 4 syncs for 256 asks at once, of %i actors', async (actors) => {
    const { system, counters } = await boot(undefined, ROOMY);
    const ask = (i: number) =>
      system.entity(Account, `a${i % actors}`).ask('deposit', 1, { id: `${i}` });
    const { syncs } = await cost(counters, () => Promise.all(range(256).map(ask)));
    expect(syncs).toBeGreaterThan(0);
    expect(syncs).toBeLessThanOrEqual(4);
  });

  it.each([
    { disk: 'quick', commitMs: 0, sizes: [256, 128, 128, 128, 128, 128, 128] },
    { disk: 'slow', commitMs: 5, sizes: [256, 256, 256, 256] },
  ])('suits a $disk disk when 256 callers keep asking', async ({ commitMs, sizes }) => {
    const { system, store } = await boot(undefined, ROOMY);
    const refs = range(256).map((i) => system.entity(Account, `a${i}`));
    await Promise.all(refs.map(balanceOf));
    const { writer } = system.constructor.stateOf(system).persistence.coordinator.context;
    Object.defineProperty(writer, 'quickestMs', { get: () => commitMs, set() {} });
    keepSlicesOpen();
    const committed: number[] = [];
    const commit = store.commit.bind(store);
    store.commit = (batch: any) => committed.push(batch.values) && commit(batch);
    const caller = async (ref: any) => {
      for (const balance of [1, 2, 3, 4]) expect(await ref.ask('deposit', 1)).toBe(balance);
    };
    await spin();
    await Promise.all(refs.map(caller));
    expect(committed).toEqual(sizes);
  });

  it('is no read for a backlog that fits in memory, and no I/O at all when idle', async () => {
    const { system, counters, disk } = await boot(undefined, ROOMY);
    const alice = system.entity(Account, 'alice');
    const open = gate('backlog');
    const spent = await cost(counters, async () => {
      alice.tell('block', 'backlog');
      for (let i = 0; i < 5000; i++) alice.tell('deposit', 1);
      await system.sync();
      open();
      expect(await balanceOf(alice)).toBe(5000);
    });
    expect(spent.valuesWritten).toBeGreaterThan(5000);
    expect(spent.reads).toBe(0);
    const { steps } = disk;
    await Promise.all([system.sync(), alice.outcome('none'), spin()]);
    expect(disk.steps).toBe(steps);
  });

  it('is at most 64 finished turns with the disk stalled and a limit of 64', async () => {
    const { system, disk } = await boot(undefined, {
      store: { durability: 'buffered', maxUnsyncedTurns: 64 },
    });
    const resume = disk.stall();
    let answered = 0;
    const asks = range(500).map((i) =>
      system
        .entity(Account, `a${i % 100}`)
        .ask('deposit', 1)
        .then(() => answered++),
    );
    await expect.poll(() => answered).toBeGreaterThanOrEqual(64);
    await spin();
    expect(answered).toBe(64);
    resume();
    await Promise.all(asks);
  });

  campaign(
    'is no handler for a turn that was committed, and no state for %i idle entities',
    { short: 4_000, long: 100_000 },
    async (entities) => {
      const calls = { handlers: 0, decoded: 0 };
      const spec = { name: 'Idle', state: () => 0, on: { add: () => void calls.handlers++ } };
      const first = await boot(undefined, { tuning: {}, store: { maxLoaded: 1000 } });
      const Idle = defineActor(spec);
      for (let from = 0; from < entities; from += 500) {
        await Promise.all(
          range(500).map((i) => first.system.entity(Idle, `${from + i}`).ask('add')),
        );
      }
      await expect.poll(async () => (await first.system.stats()).actors).toBeLessThanOrEqual(1000);

      // Every state that is decoded under the new version goes through `migrate`.
      const Next = defineActor({ ...spec, version: 2, migrate: () => ++calls.decoded });
      const { system, counters } = await first.crash({ tuning: {}, actors: [Next] });
      await spin();
      expect([calls.handlers, calls.decoded, counters.valuesRead]).toEqual([entities, 0, 0]);
      await system.entity(Next, `${entities - 1}`).ask('add');
      expect([calls.decoded, counters.valuesRead]).toEqual([1, 1]);
    },
  );

  campaign(
    'is 10 values for changing 10 of %i keys',
    { short: 5_000, long: 100_000 },
    async (keys) => {
      const { system, counters } = await boot(undefined, { tuning: {} });
      const big = system.entity(Account, 'big');
      await big.ask(
        'put',
        range(keys).map((i) => [`${i}`, i]),
      );
      const changes = range(20).map((i) => [`${i}`, i < 10 ? -1 : i]);
      expect(await cost(counters, () => big.ask('put', changes))).toMatchObject({
        valuesWritten: 10,
      });
    },
  );
});
