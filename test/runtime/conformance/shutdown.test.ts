import { expect, it, onTestFinished } from 'vitest';
import { upTo } from '../../support/system.ts';
import { openNotes } from './notes.js';
import {
  type Fixture,
  onEveryPlacement,
  type Placement,
  placements,
  type Suite,
} from './placements.ts';
import actors from './shutdown.actors.js';

const [here] = placements;
const caught = (error: unknown) => error;

const isStored = ({ mailbox }: Placement) => mailbox === 'recoverable';

/** The payloads of one actor's dead letters with this name, in ascending order. */
const deadPayloads = ({ eventsOf }: Fixture, { address }: any, name: string) =>
  eventsOf('dead-letter')
    .filter((event) => event.address === address && event.name === name)
    .map(({ payload }) => payload)
    .sort((a, b) => a - b);

/** An actor with room for only a few messages. Unless it is stored, it has one in its stash. */
async function spawnSmall({ spawn }: Fixture, at: Placement) {
  const notes = openNotes(onTestFinished);
  const mailbox = at.mailbox === 'waitFree' ? { laneBytes: 128 } : { capacity: 4 };
  const actor = await spawn('Stuck', { at, args: notes.id, mailbox });
  if (!isStored(at)) actor.tell('putAside', 0);
  /** Begins a turn that never ends. */
  const begin = async (turn: 'hang' | 'spin') => {
    const inHand = actor.ask(turn).catch(caught);
    await expect.poll(notes.read).toEqual(['stuck']);
    return { inHand };
  };
  return { at, actor, begin };
}

/** One shutdown serves all the mailboxes on a thread, because nodes are slow to start. */
function testHooks(fresh: Suite['fresh'], { onNode, onWorker }: Placement) {
  const beside = { ...here, onNode };
  const onThisThread = placements.filter(
    (at) => at.onNode === onNode && at.onWorker === onWorker && !at.inCluster,
  );

  it('passes on what `stopped` hooks flush at shutdown, and what they report', async () => {
    const { spawn, home, eventsOf } = await fresh();
    const pipelines = [];
    for (const at of onThisThread) {
      const notes = openNotes(onTestFinished);
      const grumbler = await spawn('Grumbler', { at });
      const sink = await spawn('Sink', { args: notes.id, at: { ...beside, onWorker: true } });
      const middle = await spawn('Batcher', { args: sink, at: { ...beside, onWorker: !onWorker } });
      const first = await spawn('Batcher', { args: middle, at });
      for (const item of [1, 2, 3]) await first.ask('put', item);
      pipelines.push({ at, notes, grumbler });
    }
    const completed = new Promise((complete) => home.events.subscribe({ complete }));
    expect(await home.shutdown()).toEqual({ unfinished: [] });
    await completed;
    for (const { at, notes, grumbler } of pipelines) {
      const reported = (type: string) =>
        eventsOf(type).flatMap(({ address, name }) => (address === grumbler.address ? name : []));
      expect(notes.read(), at.name).toEqual([1, 2, 3]);
      expect(reported('error'), at.name).toEqual(['stopped']);
      // A stored turn that throws sends nothing.
      expect(reported('dead-letter'), at.name).toHaveLength(isStored(at) ? 0 : 300);
    }
    expect(eventsOf('dead-letter').filter(({ name }) => name !== 'grumble')).toEqual([]);
  });
}

/** One shutdown serves all the placements on a node. */
function testDeadline(fresh: Suite['fresh'], beside: Placement) {
  const onThisNode = placements.filter((at) => at.onNode === beside.onNode && !at.inCluster);

  it('reports what is queued, stashed or waiting for room at the deadline, once', async () => {
    const fixture = await fresh();
    const senders = await Promise.all(
      [false, true].map((onWorker) => fixture.spawn('Stuck', { at: { ...beside, onWorker } })),
    );
    const stuck = [];
    for (const placement of onThisNode) {
      const { at, actor, begin } = await spawnSmall(fixture, placement);
      stuck.push({ at, actor, ...(await begin('hang')) });
      for (const [index, sender] of senders.entries()) {
        await sender.ask('flood', { to: actor, items: upTo(20).map((n) => index * 20 + n) });
      }
    }
    const { unfinished } = await fixture.home.shutdown({ timeoutMs: 50 });
    for (const { at, actor, inHand } of stuck) {
      const dead = (name: string) => deadPayloads(fixture, actor, name);
      expect(unfinished, at.name).toContain(actor.address);
      expect(await inHand, at.name).toMatchObject({ delivery: 'unknown' });
      expect([dead('hang'), dead('putAside')], at.name).toEqual([[], isStored(at) ? [] : [0]]);
      // What had found room at a stored actor is in the store.
      const unstored = upTo(40).filter((n) => n % 20 >= 4);
      if (isStored(at)) expect(dead('put'), at.name).toEqual(expect.arrayContaining(unstored));
      else expect(dead('put'), at.name).toEqual(upTo(40));
    }
  });

  it('reports the mail that a blocked worker has not read', async () => {
    const fixture = await fresh();
    const sender = await fixture.spawn('Stuck', { at: beside });
    const onWorker = onThisNode.filter((at) => at.onWorker && !isStored(at));
    const stuck = await Promise.all(onWorker.map((at) => spawnSmall(fixture, at)));
    for (const { actor } of stuck) await actor.ask('ping');
    const last = stuck[stuck.length - 1];
    const { inHand } = await last.begin('spin');
    for (const { actor } of stuck) await sender.ask('flood', { to: actor, items: upTo(20) });
    const { unfinished } = await fixture.home.shutdown({ timeoutMs: 50 });
    for (const { at, actor } of stuck) {
      expect(unfinished, at.name).toContain(actor.address);
      expect(deadPayloads(fixture, actor, 'put'), at.name).toEqual(upTo(20));
    }
    expect(await inHand).toMatchObject({ delivery: 'unknown' });
  });
}

onEveryPlacement(
  actors,
  ({ placement, shared, fresh }) => {
    if (placement.mailbox === 'inMemory') testHooks(fresh, placement);
    if (placement.mailbox === 'inMemory' && !placement.onWorker) testDeadline(fresh, placement);

    it.skipIf(isStored(placement))(
      'reports what is left when a `stop` times out, once',
      async () => {
        const fixture = shared();
        const { actor: stuck, begin } = await spawnSmall(fixture, placement);
        const { inHand } = await begin('hang');
        const sends = upTo(20).map((item) => stuck.send('put', item).catch(caught));
        await expect(stuck.stop({ timeoutMs: 1 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
        expect(await inHand).toMatchObject({ code: 'ACTOR_STOPPED', delivery: 'unknown' });
        await Promise.all(sends);
        await expect(stuck.ask('ping')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
        await expect.poll(() => deadPayloads(fixture, stuck, 'put')).toEqual(upTo(20));
        expect(deadPayloads(fixture, stuck, 'putAside')).toEqual([0]);
      },
    );
  },
  // A member's actors may be on the other member, which does not shut down.
  { applies: ({ inCluster }) => !inCluster },
);
