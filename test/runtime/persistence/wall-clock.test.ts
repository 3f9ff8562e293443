import { defineActor } from 'postlane';
import { describe, expect, it, vi } from 'vitest';
import { RetryDedupTable } from '../../../dist/runtime/cluster/retry-deduplication.js';
import { realClock } from '../../../dist/runtime/messaging/clock.js';
import { TimerQueue } from '../../../dist/runtime/persistence/coordinator/timer-queue.js';
import { TINY } from '../../support/simulated-disk.ts';
import { Account, boot, range, spin } from './systems.ts';
import { stepClock } from './wall-clock.ts';

const HOUR = 3_600_000;

async function storedTimers(extra: object = {}) {
  const rung: string[] = [];
  const Alarm: any = defineActor({
    name: 'Alarm',
    on: {
      set([how, ms, label]: ['after' | 'every', number, string]) {
        this[how](ms, 'ring', label, { key: label });
      },
      ring(label: string) {
        rung.push(label);
      },
    },
    ...extra,
  });
  const booted = await boot(undefined, { actors: [Alarm] });
  const { entries } = booted.system.constructor.stateOf(booted.system).persistence.coordinator
    .cache;
  async function set(how: string, ms: number, label: string) {
    await booted.system.entity(Alarm, 'a').ask('set', [how, ms, label]);
    if ('idleMs' in extra && ms >= HOUR / 2) await expect.poll(() => entries.size).toBe(0);
  }
  const count = (label: string) => rung.filter((each) => each === label).length;
  return { ...booted, rung, set, count };
}

describe.each([
  { actor: 'a loaded actor', extra: {} },
  { actor: 'an actor that keeps unloading', extra: { idleMs: 1 } },
])('the stored timers of $actor', ({ extra }) => {
  it('fire once each when the wall clock steps past them', async () => {
    const { set, rung } = await storedTimers(extra);
    await set('after', HOUR, 'once');
    await set('every', 2 * HOUR, 'again');
    await set('after', 100 * HOUR, 'far off');
    stepClock(50 * HOUR);
    await expect.poll(() => rung).toEqual(['once', 'again']);
    await set('after', 20, 'later');
    await expect.poll(() => rung).toEqual(['once', 'again', 'later']);
  });

  it('are not held up, lost or doubled when it steps back', async () => {
    const { set, count } = await storedTimers(extra);
    await set('after', HOUR / 2, 'far off');
    await Promise.all([set('after', 200, 'before'), set('every', 40, 'again')]);
    stepClock(-HOUR);
    await set('after', 20, 'since');
    await expect.poll(() => count('before')).toBe(1);
    const ticks = count('again');
    await expect.poll(() => count('again')).toBeGreaterThan(ticks + 2);
    expect(['before', 'since', 'far off'].map(count)).toEqual([1, 1, 0]);
  });

  it('do not fire early when it steps back and is put right', async () => {
    const { set, rung } = await storedTimers(extra);
    await set('after', HOUR / 2, 'far off');
    for (const step of [-HOUR, HOUR]) {
      stepClock(step);
      await set('after', 20, `${step}`);
      await expect.poll(() => rung).toContain(`${step}`);
    }
    expect(rung).not.toContain('far off');
  });
});

it('an interval goes on when the clock went back between two runs', async () => {
  const { set, rung, system, restart } = await storedTimers();
  await set('every', 50, 'again');
  await system.shutdown();
  stepClock(-HOUR);
  rung.length = 0;
  await restart();
  await expect.poll(() => rung.length).toBeGreaterThan(1);
});

it('many timers share one of the clock’s, fire in order, and leave none behind', async () => {
  const pending = new Set<() => void>();
  vi.spyOn(realClock, 'after').mockImplementation((_, callback) => {
    pending.add(callback);
    return () => pending.delete(callback);
  });
  const queue = new TimerQueue(realClock);
  const now = queue.now();
  const fired: number[] = [];
  const hours = range(500).map((i) => 1 + ((i * 7919) % 500));
  const cancels = hours.map((hour) =>
    queue.add({ dueAt: now + hour * HOUR, offset: queue.offset }, () => fired.push(hour)),
  );
  for (const [i, cancel] of cancels.entries()) if (hours[i] % 3 === 0) cancel();
  expect(pending.size).toBe(1);
  stepClock(501 * HOUR);
  [...pending][0]();
  expect(fired).toEqual(range(501).filter((hour) => hour % 3 !== 0));
  expect(pending.size).toBe(0);
});

describe('an id is remembered for its whole retention', () => {
  /** Has the store expire what it will, and write checkpoints, which is when it forgets. */
  async function sweep({ system, store }: any, force: boolean) {
    if (force) system.constructor.stateOf(system).persistence.coordinator.expiry.expire();
    const { checkpoints } = store.counters;
    while (store.counters.checkpoints < checkpoints + 8)
      await system.entity(Account, 'busy').ask('deposit', 1);
    await spin();
  }

  it.each([
    { when: 'forward after it', before: 0, after: 48 * HOUR },
    { when: 'back before it', before: -48 * HOUR, after: 0 },
    { when: 'back before it, and forward after', before: -48 * HOUR, after: 48 * HOUR },
  ])('if the clock steps $when', async ({ before, after }) => {
    const booted = await boot(undefined, { tuning: TINY });
    const alice = booted.system.entity(Account, 'alice');
    stepClock(before);
    await alice.ask('deposit', 1, { id: 'once' });
    await alice.ask('deposit', 1);
    stepClock(after);
    await sweep(booted, after !== 0);
    expect(await alice.ask('deposit', 1, { id: 'once' })).toBe(1);
  });

  it('also if a cluster added it', () => {
    const table = new RetryDedupTable();
    const receipt = { status: 'queued', fingerprint: 0, value: new Uint8Array() } as const;
    table.expire();
    table.set('Account/alice', 'r1', receipt);
    stepClock(48 * HOUR);
    table.expire();
    expect(table.get('r1')).toBe(receipt);
  });
});
