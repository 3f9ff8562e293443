import { createSystem, defineActor, fileStore, recoverable } from 'postlane';
import { describe, expect, it } from 'vitest';
import {
  Account,
  balanceOf,
  boot,
  collect,
  gate,
  joined,
  Plain,
  range,
  seenBy,
  spin,
  WorkerAccount,
} from './systems.ts';

/** An actor on the main thread that logs its hooks, and throws what it is told to. */
function tracked(extra: object = {}) {
  const log: string[] = [];
  const Tracked = defineActor({
    name: 'Tracked',
    state: () => ({ count: 0, loads: 0 }),
    started() {
      log.push(`started ${++this.state.loads}`);
    },
    stopped() {
      log.push(`stopped ${this.signal.aborted}`);
    },
    on: {
      add() {
        return ++this.state.count;
      },
      fail(untilAttempt: number) {
        this.state.count++;
        log.push(`attempt ${this.attempt} ${this.messageId}`);
        if (this.attempt < untilAttempt) throw new Error('not yet');
        return this.state.count;
      },
      wakeIn(ms: number) {
        this.after(ms, 'add');
      },
      wakeEvery(ms: number) {
        this.every(ms, 'add');
      },
      quit() {
        this.stop();
      },
    },
    ...extra,
  });
  return { Tracked, log };
}

describe('the life of a recoverable actor', () => {
  it('unloads when idle, and loads again for a timer', async () => {
    const { Tracked, log } = tracked({ idleMs: 5 });
    const { system } = await boot();
    const ref = system.entity(Tracked, 'x');
    await ref.ask('wakeEvery', 100);
    await expect
      .poll(() => log.slice(0, 4))
      .toEqual(['started 1', 'stopped true', 'started 2', 'stopped true']);
    expect(await ref.ask('add')).toBeGreaterThan(1);
  });

  it('loses no message that arrives while it unloads', async () => {
    const { Tracked, log } = tracked();
    const { system } = await boot(undefined, { store: { maxLoaded: 1 } });
    const refs = ['a', 'b', 'c'].map((key) => system.entity(Tracked, key));
    for (const round of range(60)) {
      refs[round % 3].tell(round % 7 === 0 ? 'quit' : 'wakeIn', 2 ** 30);
      await spin(round % 9);
      expect(await refs[round % 3].ask('add')).toBe(Math.floor(round / 3) + 1);
    }
    expect(log.length).toBeGreaterThan(20);
  });

  it('retries a failed turn from the committed state, under one messageId', async () => {
    const { Tracked, log } = tracked({
      supervise: { onError: 'retry', backoff: { minMs: 1, maxMs: 1 } },
    });
    const ref = (await boot()).system.entity(Tracked, 'x');
    expect(await Promise.all([ref.ask('fail', 3), ref.ask('add')])).toEqual([1, 2]);
    const id = log[1].split(' ')[2];
    expect(log.slice(1)).toEqual([1, 2, 3].map((attempt) => `attempt ${attempt} ${id}`));
    await expect(ref.ask('fail', 4)).rejects.toThrow('not yet');
    expect(log.at(-1)).toMatch(/^attempt 3/);
    expect(log.at(-1)).not.toContain(id);
  });

  it('restarts with its committed state, and stops as failed with its mail kept', async () => {
    const { Tracked, log } = tracked({ supervise: { onError: 'restart', maxRestarts: 1 } });
    const { system, events } = await boot();
    const ref = system.entity(Tracked, 'x');
    const watcher = await system.spawn(Plain);
    await watcher.ask('watch', ref);
    const calls = [
      ref.ask('add'),
      ref.ask('fail', 9),
      ref.ask('add'),
      ref.ask('fail', 9),
      ref.ask('add'),
    ];
    const results = await Promise.all(
      calls.map((call) => call.catch(({ code, message }: any) => code ?? message)),
    );
    expect(results).toEqual([1, 'not yet', 2, 'not yet', 'ACTOR_STOPPED']);
    expect(log.filter((line) => line.startsWith('st'))).toEqual([
      'started 1',
      'stopped true',
      'started 2',
      'stopped true',
    ]);
    expect(events.map(({ type }) => type)).toEqual(['restart', 'actor-failed']);
    await expect.poll(() => watcher.ask('read')).toEqual(['failed']);
    expect(await ref.ask('add')).toBe(4);
  });

  it('is spawned by an actor on a worker, from a definition the main thread has not seen', async () => {
    const { system } = await boot(undefined, { actors: [] });
    const parent = await system.spawn(Plain, { name: 'parent', place: 'worker' });
    const child = await parent.ask('adopt');
    expect(await child.ask('read')).toMatchObject({ key: 'born' });
    await parent.stop();
  });

  it('gives a rerun the first answer to an ask inside its turn', async () => {
    let runs = 0;
    const Buyer = defineActor({
      name: 'Buyer',
      state: () => 0,
      on: {
        async buy(shop: any) {
          this.state = await shop.ask('deposit', 10 * ++runs);
          if (runs === 1) await new Promise(() => {});
        },
        read() {
          return this.state;
        },
      },
    });
    const first = await boot(undefined, { actors: [Account, Buyer] });
    const shop = first.system.entity(Account, 'shop');
    first.system.entity(Buyer, 'b').tell('buy', shop);
    await expect.poll(() => balanceOf(shop)).toBe(10);

    const { system } = await first.crash();
    expect(await system.entity(Buyer, 'b').ask('read')).toBe(10);
    expect([runs, await balanceOf(system.entity(Account, 'shop'))]).toEqual([2, 10]);
  });

  it('answers a readOnly ask only once the state it saw is durable', async () => {
    const { system, disk } = await boot();
    const alice = system.entity(Account, 'alice');
    const resume = disk.stall();
    alice.tell('deposit', 1);
    let balance: number | undefined;
    const read = balanceOf(alice).then((value) => {
      balance = value;
      return value;
    });
    expect(await balanceOf(system.entity(Account, 'untouched'))).toBe(0);
    await spin();
    expect(balance).toBeUndefined();
    resume();
    expect(await read).toBe(1);
  });

  it('drains at shutdown, and runs its stopped hook', async () => {
    const { Tracked, log } = tracked();
    const first = await boot();
    const ref = first.system.entity(Tracked, 'x');
    for (const _ of range(100)) ref.tell('add');
    expect(await first.system.shutdown()).toEqual({ unfinished: [] });
    expect(() => ref.tell('add')).toThrow('shutdown has begun');
    expect(log).toEqual(['started 1', 'stopped true']);
    const { system } = await first.restart();
    expect(await system.entity(Tracked, 'x').ask('add')).toBe(101);
  });

  it('is named by a shutdown whose deadline cuts it off, and keeps its mail', async () => {
    const first = await boot();
    const stuck = first.system.entity(Account, 'stuck');
    const open = gate('stuck');
    await balanceOf(stuck);
    await stuck.send('block', 'stuck');
    await spin();
    const cutOff = stuck.ask('note', 'kept').catch((error: unknown) => error);
    const report = await first.system.shutdown({ timeoutMs: 50 });
    expect(report).toEqual({ unfinished: ['Account/stuck'] });
    expect(await cutOff).toMatchObject({ code: 'SYSTEM_STOPPED', delivery: 'unknown' });
    open();
    const { system } = await first.restart();
    expect(await seenBy(system.entity(Account, 'stuck'))).toEqual(['kept']);
  });

  it('is ended by a stop that times out, and its message runs again later', async () => {
    const { system } = await boot();
    const stuck = system.entity(Account, 'stuck');
    const open = gate('stuck');
    await stuck.send('block', 'stuck', { id: 'b' });
    await expect(stuck.stop({ timeoutMs: 10 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
    expect(await stuck.outcome('b')).toEqual({ status: 'queued' });
    open();
    await stuck.ask('block', 'stuck', { id: 'b' });
    expect(await stuck.outcome('b')).toEqual({ status: 'done', reply: undefined });
  });

  it('gets on with its work while a caller polls for the outcome', async () => {
    const alice = (await boot()).system.entity(Account, 'alice');
    await alice.send('slow', 20, { id: 's' });
    let outcome = await alice.outcome('s');
    while (outcome.status === 'queued') outcome = await alice.outcome('s');
    expect(outcome.status).toBe('done');
  });

  it('loses no message when its worker dies', async () => {
    const { system, events } = await boot();
    const alice = system.entity(WorkerAccount, 'alice');
    await alice.ask('put', [['k', 1]]);
    const assassin = await system.spawn(Plain, { place: 'worker' });
    const asks = range(600).map((i) =>
      i % 50
        ? alice.ask('note', i)
        : alice.ask('relay', { to: alice, name: 'deposit', payload: 1 }),
    );
    await asks[1];
    assassin.tell('exit');
    await Promise.all(asks);
    await expect.poll(() => events.filter(({ type }) => type === 'worker-died').length).toBe(1);
    expect(await alice.ask('read')).toMatchObject({
      balance: 0,
      seen: range(600).filter((i) => i % 50),
    });
    expect(await alice.ask('row', 'k')).toBe(1);
  });

  it('fails the message that keeps killing its worker, and no other', {
    tags: ['long'],
  }, async () => {
    const { create, WorkerAccount } = await joined();
    const { system, events } = await boot(undefined, { create, actors: [WorkerAccount] });
    const [guilty, innocent] = ['guilty', 'innocent'].map((key) =>
      system.entity(WorkerAccount, key),
    );
    const survivors = [innocent.ask('slow', 30), guilty.ask('deposit', 1)];
    guilty.tell('exit');
    survivors.push(guilty.ask('deposit', 1), innocent.ask('deposit', 5));
    expect(await Promise.all(survivors)).toEqual([undefined, 1, 2, 5]);
    expect(await collect(system.failures())).toMatchObject([
      { name: 'exit', error: { code: 'POISON_MESSAGE' } },
    ]);
    expect(events.filter(({ type }) => type === 'worker-died')).toHaveLength(5);
  });

  it('refuses sync inside a turn, and bad options anywhere', async () => {
    const { system } = await boot();
    const Syncer = defineActor({ name: 'Syncer', on: { sync: () => system.sync() } });
    await expect(system.entity(Syncer, 's').ask('sync')).rejects.toMatchObject({
      code: 'NOT_ALLOWED',
    });
    expect(() => system.entity(Account, 7)).toThrow('key must be a non-empty string');
    expect(() => system.entity(defineActor({ name: 'Account', on: {} }), 'a')).toThrow(
      'Rename one',
    );
    const Homeless = defineActor({ name: 'Homeless', place: 'worker', on: {} });
    expect(() => system.entity(Homeless, 'a')).toThrow('module: import.meta.url');
    expect(() => fileStore('data', { durability: 'lax' } as any)).toThrow('durability must be');
    expect(() => recoverable({ capacity: 0 })).toThrow('capacity must be');
    await expect(createSystem({ store: './data' as any })).rejects.toThrow('what fileStore()');
    await using bare = await createSystem();
    expect(() => bare.entity(Account, 'a')).toThrow('needs a store');
  });
});
