import { defineActor, recoverable } from 'postlane';
import { describe, expect, it } from 'vitest';
import { boot, range, spin } from './systems.ts';
import { stepClock } from './wall-clock.ts';

const COUNT = 100;
const MAX_LOADED = 16;
/** Each of the three queues may take an eighth beyond the limit. */
const MOST = MAX_LOADED * (1 + 3 / 8);
const HOUR = 3_600_000;

/** Entities whose `work` waits for `hold`, with counts of what they do. */
function workers() {
  const seen = { loaded: 0, peak: 0, begun: 0, done: [] as string[] };
  const control = { hold: async (_key: string): Promise<unknown> => undefined };
  const Worker: any = defineActor({
    name: 'Worker',
    state: (key: string) => ({ key }),
    started() {
      seen.peak = Math.max(seen.peak, ++seen.loaded);
    },
    stopped() {
      seen.loaded--;
    },
    on: {
      ping: () => 'pong',
      remind() {
        this.after(HOUR, 'work');
      },
      async work() {
        seen.begun++;
        await control.hold(this.state.key);
        seen.done.push(this.state.key);
      },
      async spread({ refs, id }: { refs: any[]; id?: string }) {
        for (const ref of refs) await ref.send('work', undefined, { id });
      },
    },
  });
  const options = { actors: [Worker], store: { maxLoaded: MAX_LOADED } };
  const all = (system: any) => range(COUNT).map((i) => system.entity(Worker, `${i}`));
  const reset = () => Object.assign(seen, { loaded: 0, peak: 0, begun: 0, done: [] });
  const finished = async () => {
    await expect.poll(() => seen.done.length).toBe(COUNT);
    expect(new Set(seen.done).size).toBe(COUNT);
  };
  return { Worker, seen, control, options, all, reset, finished };
}

function latch() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return { open, wait: () => opened };
}

const cacheOf = (system: any) => system.constructor.stateOf(system).persistence.coordinator.cache;

type Fixture = ReturnType<typeof workers>;

/** Starts a system again, on a store in which every entity exists and has been sent `name`. */
async function reopened({ options, all, reset }: Fixture, name: string, before = () => {}) {
  const first = await boot(undefined, options);
  await Promise.all(all(first.system).map((ref) => ref.ask(name)));
  await first.system.shutdown();
  reset();
  before();
  return (await boot(first.disk, options)).system;
}

const overdue = (fixture: Fixture) => reopened(fixture, 'remind', () => stepClock(2 * HOUR));

const spread = (id?: string) => async (fixture: Fixture) => {
  const system = await reopened(fixture, 'ping');
  await system.entity(fixture.Worker, 'hub').ask('spread', { refs: fixture.all(system), id });
  return system;
};

const BACKLOGS = {
  'overdue timers': overdue,
  async 'stored mail'({ options, all, control, reset }: Fixture) {
    const { hold } = control;
    control.hold = () => new Promise(() => {});
    const first = await boot(undefined, options);
    await Promise.all(all(first.system).map((ref) => ref.send('work')));
    const disk = first.disk.crash();
    await first.system.shutdown({ timeoutMs: 1 }).catch(() => {});
    reset();
    control.hold = hold;
    return (await boot(disk, options)).system;
  },
  'a turn’s sends': spread(),
  'a turn’s sends with ids': spread('once'),
  async 'sends from outside'(fixture: Fixture) {
    const system = await reopened(fixture, 'ping');
    await Promise.all(fixture.all(system).map((ref) => ref.send('work')));
    return system;
  },
};

describe.each(Object.entries(BACKLOGS))('a backlog of %s', (_, start) => {
  it('keeps within maxLoaded while its handlers are slow, and lets an ask through', async () => {
    const fixture = workers();
    const { Worker, seen, control } = fixture;
    const { open, wait } = latch();
    control.hold = wait;
    const system = await start(fixture);
    await expect.poll(() => seen.begun).toBeGreaterThanOrEqual(MAX_LOADED - 1);
    expect(await system.entity(Worker, 'live').ask('ping')).toBe('pong');
    await expect.poll(() => cacheOf(system).entries.size).toBeLessThanOrEqual(MOST);
    open();
    await fixture.finished();
    expect(seen.peak).toBeLessThanOrEqual(MOST);
  });
});

describe('while overdue timers fill maxLoaded', () => {
  it('a tell goes ahead of them, also to an actor that is among them', async () => {
    const fixture = workers();
    const { Worker, seen, control } = fixture;
    const { open, wait } = latch();
    control.hold = async (key) => key === 'live' || key === last || wait();
    let last = '';
    const system = await overdue(fixture);
    await expect.poll(() => seen.begun).toBeGreaterThanOrEqual(MAX_LOADED);
    last = `${range(COUNT).findLast((i) => !cacheOf(system).entries.has(`Worker/${i}`))}`;
    for (const key of ['live', last]) system.entity(Worker, key).tell('work');
    await expect.poll(() => seen.done.toSorted()).toEqual([last, last, 'live']);
    open();
  });

  it('their handlers can ask actors that are not loaded', async () => {
    const fixture = workers();
    const system = latch();
    fixture.control.hold = async (key) => {
      await system.wait();
      return booted.entity(fixture.Worker, `asked by ${key}`).ask('ping');
    };
    const booted = await overdue(fixture);
    system.open();
    await fixture.finished();
    expect(fixture.seen.peak).toBeLessThanOrEqual(2 * MOST);
  });

  it('their handlers can wait for room in a small mailbox that is not loaded', async () => {
    const fixture = workers();
    const ready = latch();
    fixture.control.hold = () => ready.wait().then(() => sink.send('ping'));
    const system = await overdue(fixture);
    const mailbox = recoverable({ capacity: 1 });
    const sink = await system.spawn(fixture.Worker, { name: 'sink', args: 'sink', mailbox });
    await sink.stop();
    ready.open();
    await fixture.finished();
  });

  it('the rest still fire if those that are loaded never finish', async () => {
    const fixture = workers();
    const { seen, control } = fixture;
    const { open, wait } = latch();
    control.hold = async () => seen.begun > MAX_LOADED || wait();
    await overdue(fixture);
    await expect.poll(() => seen.done.length).toBe(COUNT - MAX_LOADED);
    expect(seen.peak).toBeLessThanOrEqual(MOST);
    open();
  });
});

describe('actors that cannot get on', () => {
  it('leave memory when their definition is missing, and run once it is known', async () => {
    const fixture = workers();
    const system = await overdue({
      ...fixture,
      options: { ...fixture.options, actors: [] },
    });
    const cache = cacheOf(system);
    const halted = () =>
      [...cache.unloadedActors.values()].filter(({ isHalted }) => isHalted).length;
    await expect.poll(halted).toBeGreaterThanOrEqual(COUNT - MAX_LOADED);
    system.entity(fixture.Worker, 'any');
    await fixture.finished();
  });

  it('leave memory when their outbox is refused, and deliver it later', async () => {
    const fixture = workers();
    const { Worker, options, all } = fixture;
    const Target = (version: number): any =>
      defineActor({ name: 'Target', version, on: { work: () => void got++ } });
    let got = 0;
    const first = await boot(undefined, options);
    await first.system.entity(Target(1), 't').ask('work');
    const second = await first.restart(options);
    const refs = [second.system.entity(Target(2), 't')];
    await Promise.all(all(second.system).map((ref, i) => ref.ask('spread', { refs, id: `${i}` })));
    await expect.poll(() => cacheOf(second.system).entries.size).toBeLessThanOrEqual(MAX_LOADED);
    await second.restart({ ...options, actors: [Worker, Target(1)] });
    await expect.poll(() => got).toBe(1 + COUNT);
    await spin();
    expect(got).toBe(1 + COUNT);
  });
});

it('a handover starts no more of the backlog that it is giving away', async () => {
  const fixture = workers();
  const { seen, control } = fixture;
  const { open, wait } = latch();
  control.hold = wait;
  const system = await overdue(fixture);
  await expect.poll(() => seen.begun).toBeGreaterThanOrEqual(MAX_LOADED);
  const { requestRouter } = system.constructor.stateOf(system).persistence;
  const released = requestRouter.release(() => true, 30_000);
  expect(cacheOf(system).loadLimit.waiting).toBe(0);
  open();
  await released;
  expect(seen.done.length).toBeLessThanOrEqual(MOST);
});

it('actors whose `started` hooks hang do not hold up the next, while there is room', async () => {
  let started = 0;
  const Hanging = defineActor({
    name: 'Hanging',
    started: () => new Promise(() => started++),
    on: { work() {} },
  });
  const { Worker } = workers();
  const { system } = await boot(undefined, { actors: [Worker, Hanging] });
  const refs = range(2 * COUNT).map((i) => system.entity(Hanging, `${i}`));
  await system.entity(Worker, 'sender').ask('spread', { refs });
  await expect.poll(() => started).toBe(refs.length);
});
