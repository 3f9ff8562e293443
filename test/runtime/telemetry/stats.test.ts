import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { distributed, fileStore, inMemory, recoverable, waitFree } from 'postlane';
import { describe, expect, it } from 'vitest';
import { MailboxAges } from '../../../dist/runtime/telemetry/mailbox-ages.js';
import { StatsCollector } from '../../../dist/runtime/telemetry/stats-collector.js';
import { testSystem, upTo } from '../../support/system.ts';
import { directory, fullSystem, hold, Subject } from './subjects.ts';

const KINDS = [
  { place: 'here', mailbox: inMemory() },
  { place: 'worker', mailbox: inMemory() },
  { place: 'here', mailbox: waitFree({ algorithm: 'ltqueue' }) },
  { place: 'worker', mailbox: waitFree() },
  { place: 'here', mailbox: distributed() },
  { place: 'here', mailbox: recoverable() },
  { place: 'worker', mailbox: recoverable() },
];

describe('stats', () => {
  it('gives the depth and age of every kind of mailbox, without having been asked before', async () => {
    const { system } = await fullSystem();
    const refs = await Promise.all(
      KINDS.map((kind, index) => system.spawn(Subject, { ...kind, name: `s${index}` })),
    );
    const holds = refs.map(hold);
    await Promise.all(holds.map(({ held }) => held));
    const began = performance.now();
    for (const [index, ref] of refs.entries()) {
      await Promise.all(upTo(100 - 10 * index).map(() => ref.send('add')));
    }
    // The passing of time is what is measured: the background must look at least once.
    await sleep(750);
    const stats = await system.stats();
    const expected = KINDS.map(({ place, mailbox: { kind } }, index) => ({
      address: `Subject/s${index}`,
      mailbox: kind,
      // A stored message stays in its mailbox until its turn is over.
      depth: 100 - 10 * index + Number(kind === 'recoverable'),
      ...(place === 'worker' && { worker: 0 }),
    }));
    expect(stats).toMatchObject({
      actors: 7,
      depth: 492,
      main: { depth: 240 },
      workers: [{ depth: 160 }],
      store: { depth: 92 },
      deepest: expected,
    });
    for (const { oldestMs, mailbox } of stats.deepest) {
      expect(oldestMs).toBeGreaterThan(0);
      if (mailbox !== 'recoverable') expect(oldestMs).toBeLessThan(performance.now() - began);
    }

    for (const { release } of holds) release();
    await Promise.all(refs.map((ref) => ref.ask('add')));
    const after = await system.stats();
    expect(after).toMatchObject({ depth: 0, oldestMs: 0, deepest: [] });
    expect(after.busiest.map(({ address }: any) => address).sort()).toEqual(
      expected.map(({ address }) => address),
    );
    const { commits, commitMs } = after.store;
    expect(commits).toBeGreaterThan(2);
    expect(commitMs.p50).toBeGreaterThan(0);
    expect(commitMs.p50).toBeLessThanOrEqual(commitMs.p99);
  });

  it('counts the mail that a store was opened with', async () => {
    const path = directory();
    const first = await testSystem({ store: fileStore(path) });
    const ref: any = first.system.entity(Subject, 'x');
    const { held } = hold(ref);
    await Promise.all([held, ...upTo(30).map(() => ref.send('add'))]);
    await first.system.shutdown({ timeoutMs: 0 });
    const { system } = await testSystem({ store: fileStore(path) });
    await expect.poll(async () => (await system.stats()).store?.depth).toBe(31);
  });

  it('counts turns exactly, ranks ten actors by rate, and counts failures and peers', async () => {
    const [{ system }, other] = await Promise.all([fullSystem('a'), fullSystem('b')]);
    await system.connect(other.system.url);
    const refs = await Promise.all(upTo(15).map(() => system.spawn(Subject)));
    for (const [index, ref] of refs.entries()) {
      for (const _ of upTo(index * 300)) ref.tell('add');
      await ref.ask('count');
      await ref.ask('count');
    }
    await refs[0].ask('fail', 'restart').catch(() => {});
    await refs[1].stop();
    refs[1].tell('add');
    const stats = await system.stats();
    // Starting is a turn too.
    expect(stats.busiest.map(({ turns }: any) => turns)).toEqual(
      upTo(10).map((rank) => (14 - rank) * 300 + 3),
    );
    const [{ turnsPerSecond }] = stats.busiest;
    expect(turnsPerSecond / stats.turnsPerSecond).toBeCloseTo(4203 / stats.turns, 1);
    expect(stats).toMatchObject({
      restarts: 1,
      deadLetters: 1,
      peers: [{ node: 'b', connected: true }],
    });
  });

  it('finds each actor once, wherever it and its parent are, at any depth', async () => {
    const { system } = await fullSystem();
    const parents = await Promise.all(KINDS.slice(0, 5).map((kind) => system.spawn(Subject, kind)));
    const children = await Promise.all(
      parents.flatMap((parent) => KINDS.slice(0, 4).map((kind) => parent.ask('child', kind))),
    );
    const all = [...parents, ...children];
    await parents[0].ask('chain', 500);
    await Promise.all(all.map((ref) => hold(ref).held));
    for (const ref of all) ref.tell('add');
    await expect.poll(() => system.stats()).toMatchObject({ actors: 525, depth: 25 });
  });

  it('lets the thread work while it goes through a million actors, and lists only ten', async () => {
    const source = {
      *members() {
        for (let id = 1; id <= 1_000_000; id++) yield { id, turns: id % 1_000, turnsBefore: 0 };
      },
      counterOf: (actor: any) => actor,
      depthOf: ({ id }: any) => Number(id % 1_000 === 0),
      describe: ({ id }: any) => ({ address: `#${id}`, mailbox: 'inMemory', thread: 0 }),
    };
    let loops = 0;
    let timer = setImmediate(function count() {
      loops++;
      timer = setImmediate(count);
    });
    const collector = new StatsCollector(source, {} as any, false);
    collector.close();
    const { depth, busiest, deepest } = await collector.take();
    clearImmediate(timer);
    expect(loops).toBeGreaterThan(0);
    expect([depth, deepest.length]).toEqual([1_000, 10]);
    expect(busiest.map(({ turns }) => turns)).toEqual(Array(10).fill(999));
  });

  it('names the actor that blocks a worker', { tags: ['long'] }, async () => {
    const { system } = await testSystem({ workers: 1 });
    const ref: any = await system.spawn(Subject, { place: 'worker', name: 'stuck' });
    ref.tell('block', 60_000);
    await expect
      .poll(async () => (await system.stats()).workers)
      .toEqual([{ worker: 0, blockedBy: 'Subject/stuck' }]);
    await system.shutdown({ timeoutMs: 0 });
  });
});

describe('an age', () => {
  it('is never too high, and too low by at most a look and an eighth of the longest wait', () => {
    const step = fc.record({ sent: fc.nat(9), taken: fc.nat(8) });
    const property = fc.property(fc.array(step, { minLength: 300, maxLength: 600 }), (steps) => {
      const ages = new MailboxAges();
      const actor = {};
      const queue: number[] = [];
      // The count wraps on the way.
      let turns = 2 ** 31 - 100;
      let longest = 0;
      for (const [now, { sent, taken }] of steps.entries()) {
        queue.push(...upTo(sent).map(() => now - 0.5));
        turns = (turns + queue.splice(0, now < 150 ? taken >> 2 : taken).length) | 0;
        const truth = now - (queue[0] ?? now);
        const error = truth - ages.observe(actor, turns, queue.length, now);
        longest = Math.max(longest, truth);
        if (error < 0 || error > 1 + longest / 8) return false;
      }
      return true;
    });
    expect(fc.check(property, { seed: 7, numRuns: 50, endOnFailure: true }).failed).toBe(false);
  });
});
