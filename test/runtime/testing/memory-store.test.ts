import { defineActor } from 'postlane';
import { createProbe, memoryStore } from 'postlane/testing';
import { describe, expect, it } from 'vitest';
import { storeContract } from '../../support/store-contract.ts';
import { gate, testSystem, upTo } from '../../support/system.ts';
import { Account, Relay } from './actors.js';
import { steppedSystem } from './systems.ts';

storeContract('the memory store', {
  create() {
    const spec: any = memoryStore();
    return async () => (await spec.open()).store;
  },
});

describe.each(['before', 'after'] as const)('a crash %s a commit', (when) => {
  it('leaves that commit out or in, and unanswered', async () => {
    const store = memoryStore();
    const first = await steppedSystem({ store });
    await first.entity(Account, 'a').ask('deposit', 1);
    const { commits } = store;
    store.crashAt({ commit: 1, when });
    await expect(first.entity(Account, 'a').send('deposit', 10)).rejects.toMatchObject({
      code: 'STORE_FAILED',
      delivery: 'unknown',
    });
    expect(store).toMatchObject({ crashes: 1, commits: commits + Number(when === 'after') });
    const second = await steppedSystem({ store, actors: [Account] });
    expect(await second.entity(Account, 'a').ask('balance')).toBe(when === 'after' ? 11 : 1);
  });

  /** The balances after each possible crash, when the client repeats all that it sent. */
  async function sweep(idOf: (n: number) => string | undefined) {
    const outcomes: string[] = [];
    for (let commit = 1; ; commit++) {
      const options = { store: memoryStore(), actors: [Account], seed: commit };
      const pay = async (system: any) => {
        const [a, b] = ['a', 'b'].map((key) => system.entity(Account, key));
        for (const n of upTo(3)) await a.ask('transfer', { to: b, amount: 5 }, { id: idOf(n) });
        await system.settle();
        return [await a.ask('balance'), await b.ask('balance')].join();
      };
      options.store.crashAt({ commit, when });
      await pay(await steppedSystem(options)).catch(() => {});
      if (options.store.crashes === 0) return outcomes;
      outcomes.push(await pay(await steppedSystem(options)));
    }
  }

  it('shows, at every commit, whether a client is safe to run again', async () => {
    const withIds = await sweep((n) => `payment-${n}`);
    expect(withIds.length).toBeGreaterThanOrEqual(3);
    expect(new Set(withIds)).toEqual(new Set(['-15,15']));
    expect(await sweep(() => undefined)).toContain('-25,25');
  });
});

it('loses what a buffered store had answered for, but nothing that was synced', async () => {
  const store = memoryStore({ durability: 'buffered' });
  const first = await steppedSystem({ store });
  await first.entity(Account, 'a').ask('deposit', 1);
  await first.sync();
  await first.entity(Account, 'a').send('deposit', 10);
  store.crash();
  const second = await steppedSystem({ store, actors: [Account] });
  expect(await second.entity(Account, 'a').ask('balance')).toBe(1);
});

it('kills the whole system: no turn, hook, timer or answer follows', async () => {
  const store = memoryStore();
  const system = await steppedSystem({ store });
  const ran: string[] = [];
  const held = gate();
  const Witness = defineActor({
    name: 'Witness',
    started() {
      this.every(1, 'note');
    },
    stopped: () => ran.push('stopped'),
    on: { note: () => ran.push('note'), wait: () => held },
  });
  const [plain, stored] = [await system.spawn(Witness), system.entity(Witness, 'w')];
  const asks = [plain.ask('wait'), stored.ask('wait'), createProbe(system).ref.ask('any')];
  await system.settle();
  (await system.spawn(Witness)).tell('note');
  store.crash();
  const { commits } = store;
  held.open();
  for (const each of await Promise.allSettled(asks)) {
    expect(each).toMatchObject({ reason: { code: 'STORE_FAILED' } });
  }
  await system.clock.advance(10);
  expect(() => plain.tell('note')).toThrow(/refused/);
  await expect(system.spawn(Witness)).rejects.toMatchObject({ code: 'SYSTEM_STOPPED' });
  expect(await system.shutdown()).toEqual({ unfinished: [] });
  expect([ran, store.commits]).toEqual([[], commits]);
});

it('can crash in the middle of a shutdown', async () => {
  const store = memoryStore();
  const system = await steppedSystem({ store });
  const deposit = system.entity(Account, 'a').ask('deposit', 1);
  store.crashAt({ commit: 1 });
  const [asked, shutdown] = await Promise.allSettled([deposit, system.shutdown()]);
  expect([asked.status, shutdown.status, store.crashes]).toEqual(['rejected', 'fulfilled', 1]);
  const next = await steppedSystem({ store, actors: [Account] });
  expect(await next.entity(Account, 'a').ask('balance')).toBe(1);
});

it('serves, and kills, an ordinary system with real workers', async () => {
  const store = memoryStore();
  const { system } = await testSystem({ store, workers: 1 });
  await expect(testSystem({ store })).rejects.toMatchObject({ code: 'STORE_LOCKED' });
  await system.entity(Account, 'a').ask('deposit', 7);
  const hanging = (await system.spawn(Relay, { place: 'worker' })).ask('hang');
  store.crash();
  await expect(hanging).rejects.toMatchObject({ code: 'STORE_FAILED' });
  const { system: next } = await testSystem({ store, workers: 0 });
  expect(await next.entity(Account, 'a').ask('balance')).toBe(7);
  expect(() => store.crashAt({ commit: 0 })).toThrow(/commit must be/);
});
