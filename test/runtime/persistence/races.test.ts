import { defineActor, fanIn, fanOut, recoverable } from 'postlane';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { mutant } from '../../support/mutant.ts';
import { Account, balanceOf, boot, gate, keepSlicesOpen, range, seenBy, spin } from './systems.ts';

const never = new Promise(() => {});

describe('a timer', () => {
  it('that `started` sets is not taken for the one whose tick loaded the actor', async () => {
    let rings = 0;
    const Lease = defineActor({
      name: 'Lease',
      started() {
        this.after(0, 'ring', undefined, { key: 'expiry' });
      },
      on: {
        ring() {
          if (++rings === 1) this.stop();
        },
      },
      stopped() {
        this.after(0, 'ring', undefined, { key: 'expiry' });
      },
    });
    const { system } = await boot();
    await system.spawn(Lease, { name: 'l', mailbox: recoverable() });
    await expect.poll(() => rings).toBe(3);
  });
});

describe('a job', () => {
  it('merges a result once when two runs race into a handler that sends to itself', async () => {
    const Totals = defineActor({
      name: 'Totals',
      state: () => [] as number[],
      on: {
        hold: (): unknown => opened,
        merge(result: number) {
          this.state.push(result);
          this.self.tell('read');
        },
        read() {
          return this.state;
        },
      },
    });
    const { promise: opened, resolve: open } = withResolvers();
    const { system } = await boot();
    const Echo = defineActor({ name: 'Echo', on: { echo: (input: number) => input } });
    const pool: any = await system.pool(Echo, { size: 1, place: 'here' });
    const totals = system.entity(Totals, 't');
    totals.tell('hold');
    const run = () =>
      (fanIn as any)((fanOut as any)(pool, 'echo', [7]), totals, 'merge', { job: 'j' });
    const runs = [run(), run()];
    await expect.poll(async () => (await system.stats()).deepest[0]?.depth).toBe(3);
    open();
    await Promise.all(runs);
    expect(await totals.ask('read')).toEqual([7]);
  });
});

describe('an actor that has stopped with its mail kept', () => {
  it('can be started again although that mail fills its mailbox', async () => {
    const { system } = await boot();
    const mailbox = recoverable({ capacity: 2 });
    const full = await system.spawn(Account, { name: 'full', args: '', mailbox });
    const open = gate('full');
    full.tell('block', 'full');
    full.tell('note', 1);
    await expect(full.stop({ timeoutMs: 10 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
    open();
    await full.send('note', 2);
    expect(await seenBy(full)).toEqual([1, 2]);
  });

  it('gives back the room that its unfinished turn had reserved', async () => {
    const Stuck = defineActor({
      name: 'Stuck',
      on: {
        async hang(to: any) {
          to.tell('note', 'undone');
          reserved();
          await never;
        },
      },
    });
    const { promise: isReserved, resolve: reserved } = withResolvers();
    const { system } = await boot();
    const mailbox = recoverable({ capacity: 1 });
    const narrow = await system.spawn(Account, { name: 'narrow', args: '', mailbox });
    const stuck = system.entity(Stuck, 's');
    stuck.tell('hang', narrow);
    await isReserved;
    const waiting = narrow.send('note', 'sent');
    await expect(stuck.stop({ timeoutMs: 1 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
    await waiting;
    expect(await seenBy(narrow)).toEqual(['sent']);
  });

  it('is not loaded over and over when `started` is what stops it', async () => {
    let loads = 0;
    const Shy = defineActor({
      name: 'Shy',
      state: () => 0,
      started() {
        if (++loads < 3) this.stop();
      },
      on: {
        add() {
          return ++this.state;
        },
      },
    });
    const shy = (await boot()).system.entity(Shy, 's');
    for (const count of [1, 2]) {
      await expect(shy.ask('add')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
      expect(loads).toBe(count);
    }
    expect(await shy.ask('add')).toBe(3);
  });
});

describe('delete', () => {
  it('keeps its place among the sends that wait for room', async () => {
    const Log = defineActor({
      name: 'Log',
      state: () => [],
      stopped: () => void handled.push('stopped'),
      on: { note: (item: unknown) => void handled.push(item) },
    });
    const handled: unknown[] = [];
    const { system } = await boot();
    const log = await system.spawn(Log, { name: 'l', mailbox: recoverable({ capacity: 1 }) });
    const calls = [log.send('note', 1), log.send('note', 2), log.delete(), log.send('note', 3)];
    const results = await Promise.allSettled(calls);
    expect(handled).toEqual([1, 2, 'stopped']);
    expect(results[3]).toMatchObject({ reason: { code: 'ACTOR_STOPPED' } });
  });
});

describe('a turn', () => {
  it('has its ask time out or abort while it waits for the disk', async () => {
    const errors: unknown[] = [];
    const Asker = defineActor({
      name: 'Asker',
      on: {
        async call(to: any) {
          for (const options of [
            () => ({ timeoutMs: 5 }),
            () => ({ signal: AbortSignal.timeout(5) }),
          ]) {
            await to.ask('deposit', 1, options()).catch((error: unknown) => errors.push(error));
          }
        },
      },
    });
    const { system, disk } = await boot();
    const bob = system.entity(Account, 'bob');
    const resume = disk.stall();
    onTestFinished(resume);
    const called = system.entity(Asker, 'a').ask('call', bob);
    await expect
      .poll(() => errors)
      .toMatchObject([
        { code: 'ASK_TIMEOUT', delivery: 'not-sent' },
        { code: 'ABORTED', delivery: 'not-sent' },
      ]);
    resume();
    await called;
    expect(await balanceOf(bob)).toBe(0);
  });

  it('that polls for outcomes takes in no other actor’s sends', async () => {
    let isPolling = true;
    const Poller = defineActor({
      name: 'Poller',
      on: {
        async poll(other: any) {
          while (isPolling) {
            await new Promise(setImmediate);
            for (const _ of range(32)) await other.outcome('none');
            nudge();
          }
          throw new Error('undone');
        },
      },
    });
    // Its first turn uses up the scheduler's slice, so the second runs when that is closed.
    const Busy = defineActor({
      name: 'Busy',
      on: {
        work: () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2),
        pay: (): void => bob.tell('deposit', 1),
      },
    });
    const { system } = await boot();
    const bob = system.entity(Account, 'bob');
    const busy = await system.spawn(Busy);
    let nudge = () => {};
    await balanceOf(bob);
    const polled = system.entity(Poller, 'p').ask('poll', bob);
    for (const _ of range(10)) {
      await new Promise<void>((resolve) => {
        nudge = resolve;
      });
      busy.tell('work');
      await busy.ask('pay');
    }
    isPolling = false;
    await expect(polled).rejects.toThrow('undone');
    expect(await balanceOf(bob)).toBe(10);
  });

  it('keeps its own sends, and takes in no others, across bursts of other turns', async () => {
    const [begun, resumed] = [withResolvers(), withResolvers()];
    const Waiter = defineActor({
      name: 'Waiter',
      on: {
        async wait(to: any) {
          begun.resolve();
          await resumed.promise;
          await new Promise(setImmediate);
          to.tell('note', 'undone');
          throw new Error('undone');
        },
      },
    });
    const { system } = await boot();
    const bob = system.entity(Account, 'bob');
    keepSlicesOpen();
    const burst = () =>
      Promise.all(range(200).map((i) => system.entity(Account, `${i}`).ask('deposit', 1)));
    for (const _ of range(2)) await burst();
    const outsider = begun.promise.then(() => bob.tell('note', 'outsider'));
    const waited = system.entity(Waiter, 'w').ask('wait', bob);
    await outsider;
    for (const _ of range(2)) await burst();
    resumed.resolve();
    await expect(waited).rejects.toThrow('undone');
    expect(await seenBy(bob)).toEqual(['outsider']);
  });

  it('that changes more rows than a commit should hold fails alone', async () => {
    const Hoarder = defineActor({
      name: 'Hoarder',
      on: {
        hoard(count: number) {
          const bytes = new Uint8Array(2 ** 18);
          for (const key of range(count)) this.table.set(key, bytes);
          return this.table.size;
        },
      },
    });
    const smaller = {
      file: 'runtime/persistence/host/turn.js',
      find: '256 * 2 ** 20',
      replace: '2 ** 20',
    };
    const { createSystem } = await mutant(smaller).load('runtime/index.js');
    const hoarder = (await boot(undefined, { create: createSystem })).system.entity(Hoarder, 'h');
    await expect(hoarder.ask('hoard', 8)).rejects.toMatchObject({ code: 'MESSAGE_TOO_LARGE' });
    expect(await hoarder.ask('hoard', 0)).toBe(0);
  });
});

describe('calls that write nothing', () => {
  it('let the event loop run, in a loop that repeats an id', async () => {
    const alice = (await boot()).system.entity(Account, 'alice');
    await alice.ask('deposit', 1, { id: 'once' });
    for (const method of ['send', 'ask']) {
      let hasRun = false;
      setImmediate(() => {
        hasRun = true;
      });
      for (let i = 0; i < 200_000 && !hasRun; i++)
        await alice[method]('deposit', 1, { id: 'once' });
      expect(hasRun).toBe(true);
    }
  });

  it('leave no more than maxLoaded actors in memory', async () => {
    const { system } = await boot(undefined, { store: { maxLoaded: 10 } });
    const { cache } = system.constructor.stateOf(system).persistence.coordinator;
    for (const i of range(500)) await system.lookup(Account, `nobody-${i}`);
    await spin();
    expect(cache.entries.size).toBeLessThanOrEqual(10);
  });
});

describe('shutdown', () => {
  it('handles what a turn sent with an id', async () => {
    let handled = 0;
    const Link = defineActor({
      name: 'Link',
      on: {
        async pass([next, ...rest]: any[]) {
          handled++;
          await next?.send('pass', rest, { id: 'once' });
        },
      },
    });
    const { system, disk } = await boot();
    const [first, ...rest] = range(4).map((i) => system.entity(Link, `${i}`));
    disk.delays = { 'segment-': 50 };
    first.tell('pass', rest);
    await system.shutdown();
    expect(handled).toBe(4);
  });

  it('gives up on a disk that has stalled, and says so', async () => {
    const { system, disk } = await boot();
    onTestFinished(disk.stall());
    const { writer } = system.constructor.stateOf(system).persistence.coordinator.context;
    const close = writer.close.bind(writer);
    writer.close = vi.fn(() => close(20));
    const sent = system.entity(Account, 'alice').send('deposit', 1);
    sent.catch(() => {});
    await expect(system.shutdown({ timeoutMs: 10 })).rejects.toMatchObject({
      code: 'STORE_FAILED',
    });
    await expect(sent).rejects.toMatchObject({ delivery: 'unknown' });
    expect(writer.close).toHaveBeenCalledWith(2000);
  });
});

describe('under a test’s fake timers', () => {
  it('a system opens, commits and shuts down', async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const first = await boot();
    await first.system.entity(Account, 'alice').ask('deposit', 1);
    const { system } = await first.restart();
    expect(await balanceOf(system.entity(Account, 'alice'))).toBe(1);
  });
});

function withResolvers() {
  let resolve!: () => void;
  const promise = new Promise<void>((fulfil) => {
    resolve = fulfil;
  });
  return { promise, resolve };
}
