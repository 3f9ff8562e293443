import type { Worker } from 'node:worker_threads';
import { inMemory, waitFree } from 'postlane';
import { beforeAll, describe, expect, it } from 'vitest';
import { sharedSystem, upTo } from '../support/system.ts';
import { Fragile, Recorder, Stillborn } from './fixtures/actors.js';
import { hold } from './fixtures/latch.ts';

const place = { worker: 0 };
const caught = (error: unknown) => error;

/** The threads of this file's system, as any program can get at them. */
const workers: Worker[] = [];
const addWorker = (worker: Worker) => workers.push(worker);
const terminate = (thread: number) =>
  workers.find(({ threadId }) => threadId === thread)?.terminate();

beforeAll(() => {
  process.on('worker', addWorker);
  return () => void process.off('worker', addWorker);
});

const shared = sharedSystem({ workerHeapMb: 32 });

describe('when a worker dies', () => {
  it.each([
    ['exit', /code 7/],
    ['uncaught', /nobody catches this/],
    ['heap', /memory limit/],
    ['terminate', /code 1/],
  ])('by %s, its actors restart under the same refs', async (how, reason) => {
    const { system, eventsOf } = shared();
    const victim: any = await system.spawn(Recorder, { place, args: { n: 1 }, name: 'victim' });
    const neighbour: any = await system.spawn(Recorder, { place, mailbox: waitFree() });
    await neighbour.ask('note', 'old');
    const thread = await victim.ask('thread');
    const asked = victim.ask(how === 'terminate' ? 'spin' : 'die', how).catch(caught);
    if (how === 'terminate') terminate(thread);
    expect(await asked).toMatchObject({ code: 'WORKER_DIED', delivery: 'unknown' });
    expect(await victim.ask('state')).toMatchObject({ start: { n: 1 } });
    expect(await neighbour.ask('seen')).toEqual([]);
    expect(await system.lookup(Recorder, 'victim')).toBe(victim);
    expect(eventsOf('worker-died')).toMatchObject([
      { worker: 0, error: { message: expect.stringMatching(reason) } },
    ]);
    expect(eventsOf('restart').map(({ address }) => address)).toEqual([
      victim.address,
      neighbour.address,
    ]);
  });

  it.each(['lanes', 'slotqueue', 'ltqueue'] as const)(
    'a %s mailbox keeps all but the message in hand',
    async (algorithm) => {
      const { system, eventsOf } = shared();
      const actor: any = await system.spawn(Recorder, { place, mailbox: waitFree({ algorithm }) });
      const other: any = await system.spawn(Recorder, {
        place: algorithm === 'lanes' ? { worker: 1 } : 'here',
      });
      const deferred = actor.ask('forever').catch(caught);
      const stashed = actor.ask('whenOpen').catch(caught);
      const { open, outcome } = await hold(actor, 'holdThenDie');
      const queued = upTo(100).map((n) => actor.ask('note', n));
      await other.ask('noteTo', { to: actor, values: ['from a worker'] });
      const relayed = other.ask('relay', { to: actor, name: 'echo', payload: 'answered' });
      open();
      for (const ask of [outcome, deferred, stashed])
        expect(await ask).toMatchObject({ code: 'WORKER_DIED' });
      await Promise.all(queued);
      expect(await relayed).toBe('answered');
      expect(await actor.ask('seen')).toEqual([...upTo(100), 'from a worker']);
      expect(eventsOf('dead-letter')).toMatchObject([
        { name: 'holdThenDie', reason: 'worker-died' },
      ]);
    },
  );

  it.each([900, 20_000])(
    'a send of %i bytes that was crossing a small lane still arrives once',
    async (bytes) => {
      const { system } = shared();
      const actor: any = await system.spawn(Recorder, {
        place,
        mailbox: waitFree({ laneBytes: 512 }),
      });
      const large = 'x'.repeat(bytes);
      const { open } = await hold(actor, 'holdThenDie');
      const sends = [actor.send('note', large), actor.send('note', 'behind')];
      open();
      await Promise.all(sends);
      expect(await actor.ask('seen')).toEqual([large, 'behind']);
    },
  );

  it('a long send whose first pieces died with the worker starts again', {
    tags: ['long'],
  }, async () => {
    const { system } = shared();
    const actor: any = await system.spawn(Recorder, {
      place,
      mailbox: waitFree({ laneBytes: 64 }),
    });
    const thread = await actor.ask('thread');
    const large = 'x'.repeat(100_000);
    const sent = actor.send('note', large);
    // Some pieces have been read once a second actor has answered this often.
    const neighbour: any = await system.spawn(Recorder, { place });
    for (const _ of upTo(5)) await neighbour.ask('echo');
    terminate(thread);
    await sent;
    expect(await actor.ask('seen')).toEqual([large]);
  });

  it('inMemory asks reject on every thread, and credits are restored', async () => {
    const { system } = shared();
    const actor: any = await system.spawn(Recorder, { place, mailbox: inMemory({ capacity: 2 }) });
    const other: any = await system.spawn(Recorder, { place: { worker: 1 } });
    const { open } = await hold(actor, 'holdThenDie');
    const relayed = other.ask('relay', { to: actor, name: 'echo' }).catch(caught);
    await actor.send('note', 'lost');
    const queued = actor.ask('echo').catch(caught);
    const waiting = actor.send('note', 'was waiting');
    await system.stats();
    open();
    for (const ask of [queued, relayed]) expect(await ask).toMatchObject({ code: 'WORKER_DIED' });
    await waiting;
    expect(await actor.ask('seen')).toEqual(['was waiting']);
    actor.tell('note', 1);
    actor.tell('note', 2);
    expect(() => actor.tell('note', 3)).toThrow(/has 2 unhandled/);
    await other.ask('noteTo', { to: actor, values: [3, 4] });
  });

  it.each([inMemory(), waitFree()])(
    'what it sent to a $kind mailbox arrives, and its successor is answered',
    async (mailbox) => {
      const { system } = shared();
      const sender: any = await system.spawn(Recorder, { place });
      const to: any = await system.spawn(Recorder, { place: { worker: 1 }, mailbox });
      const { open } = await hold(to);
      const answered = sender.ask('noteTo', { to, values: upTo(100) });
      await sender.ask('die').catch(caught);
      await answered;
      const relayed = sender.ask('relay', { to, name: 'seen' });
      open();
      expect(await relayed).toEqual(upTo(100));
    },
  );

  it('watches and stops outlive it', async () => {
    const { system } = shared();
    const actor: any = await system.spawn(Recorder, { place, mailbox: waitFree() });
    const watcher: any = await system.spawn(Recorder, { place: { worker: 1 } });
    await watcher.ask('watch', actor);
    const { open } = await hold(actor, 'holdThenDie');
    const queued = actor.ask('echo', 'handled first');
    const stopped = actor.stop();
    open();
    await stopped;
    expect(await queued).toBe('handled first');
    await expect
      .poll(async () => (await watcher.ask('state')).ended)
      .toMatchObject([{ reason: 'stopped' }]);
  });

  it('an actor past its restart limit fails, and its mail is reported', async () => {
    const { system, eventsOf } = shared();
    const actor: any = await system.spawn(Fragile, { place, mailbox: waitFree(), name: 'fragile' });
    const watcher: any = await system.spawn(Recorder);
    await watcher.ask('watch', actor);
    const { open } = await hold(actor, 'holdThenDie');
    actor.tell('die');
    const behind = actor.ask('note', 'never handled').catch(caught);
    open();
    expect(await behind).toMatchObject({ code: 'WORKER_DIED' });
    await expect
      .poll(async () => (await watcher.ask('state')).ended)
      .toMatchObject([{ reason: 'failed' }]);
    expect(eventsOf('dead-letter').map(({ name }) => name)).toEqual(['holdThenDie', 'die', 'note']);
    await expect(actor.ask('seen')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
    expect(await system.lookup(Fragile, 'fragile')).toBeUndefined();
  });

  it('a waitFree actor that was stopping stays stopped', async () => {
    const { system } = shared();
    const actor: any = await system.spawn(Recorder, {
      place,
      mailbox: waitFree(),
      name: 'leaving',
    });
    actor.tell('quitFatally');
    await expect.poll(() => system.lookup(Recorder, 'leaving')).toBeUndefined();
  });

  it('replies that a stopped actor had deferred reject', { tags: ['long'] }, async () => {
    const { system } = shared();
    const actor: any = await system.spawn(Recorder, { place, mailbox: waitFree() });
    const deferred = actor.ask('forever').catch(caught);
    await actor.stop();
    ((await system.spawn(Recorder, { place })) as any).tell('die');
    expect(await deferred).toMatchObject({ code: 'WORKER_DIED' });
  });

  it('a long message in hand is reported', async () => {
    const { system, eventsOf } = shared();
    const actor: any = await system.spawn(Recorder, {
      place,
      mailbox: waitFree({ laneBytes: 64 }),
    });
    const { open, outcome } = await hold(actor, 'holdThenDie');
    open();
    expect(await outcome).toMatchObject({ code: 'WORKER_DIED' });
    expect(eventsOf('dead-letter')).toMatchObject([{ name: '(a message longer than its lane)' }]);
  });

  it('a spawn in progress rejects, and is not tried again', async () => {
    const { system, eventsOf } = shared();
    await expect(system.spawn(Stillborn, { place, args: 'exit' })).rejects.toThrow(
      /worker 0 died \(It exited with code 9\)/,
    );
    await system.spawn(Stillborn, { place, args: 'fine' });
    expect(eventsOf('worker-died')).toHaveLength(1);
  });
});
