import { describe, expect, it, onTestFinished } from 'vitest';
import { isLongRun } from '../../support/campaign.ts';
import { upTo } from '../../support/system.ts';
import { openNotes } from './notes.js';
import {
  type Fixture,
  onEveryPlacement,
  type Placement,
  parties,
  placements,
} from './placements.ts';
import actors from './supervision.actors.js';

const [here] = placements;
const waitFreeOnNode: Placement = {
  name: 'another node, waitFree',
  mailbox: 'waitFree',
  onNode: true,
};
const caught = (error: unknown) => error;
const isStored = ({ mailbox }: Placement) => mailbox === 'recoverable';
const messagesOf = (events: any[]) => events.map(({ error }) => error.message);

/** An actor of `kind` at the placement under test, and the notes of it and its family. */
async function start(fixture: Fixture, kind: string, label = 'A') {
  const notes = openNotes(onTestFinished);
  const actor = await fixture.spawn(kind, { args: { notes: notes.id, label } });
  const bystander = (name: string) =>
    fixture.spawn('Default', { at: here, args: { notes: notes.id, label: name } });
  return {
    ...fixture,
    actor,
    bystander,
    log: notes.read as () => any[],
    logOf: (name: string) => notes.read().filter((line: string) => line.startsWith(`${name} `)),
    /** Has a watcher note `W saw …`. */
    watch: async () => (await bystander('W')).ask('watch', actor),
  };
}

onEveryPlacement(actors, ({ placement, shared }) => {
  // A stored actor's failed turn is undone, and a restart keeps its state and table.
  const stored = isStored(placement);

  it('resumes by default, and gives an error to the asker or else to `events`', async () => {
    const { actor, eventsOf, log } = await start(shared(), 'Default');
    await expect(actor.ask('fail', 'asked')).rejects.toThrow('asked');
    actor.tell('fail', 'told');
    expect(await actor.ask('add')).toBe(stored ? 1 : 201);
    await expect.poll(() => messagesOf(eventsOf('error'))).toEqual(['told']);
    expect(log()).toEqual(['A started']);
  });

  it.each(['fail', 'failLater'])('restarts after `%s`, with its ref and mail', async (name) => {
    const { actor, logOf, eventsOf, watch } = await start(shared(), 'Restarts');
    await watch();
    const asks = ['add', name, 'add', 'add'].map((each) => actor.ask(each, 'boom').catch(String));
    expect(await Promise.all(asks)).toEqual([1, 'Error: boom', ...(stored ? [2, 3] : [1, 2])]);
    expect(logOf('A')).toEqual(['A started', 'A stopped', 'A started']);
    await expect.poll(() => messagesOf(eventsOf('restart'))).toEqual(['boom']);
    expect(logOf('W')).toEqual(['W started']);
  });

  it.each(['Stops', 'Escalates'])('stops as failed, with no parent: %s', async (kind) => {
    const { actor, log, logOf, eventsOf, watch } = await start(shared(), kind);
    await watch();
    actor.tell('fail', 'boom');
    const behind = actor.ask('add').catch(caught);
    await expect.poll(log).toContain('W saw failed');
    await expect.poll(() => messagesOf(eventsOf('actor-failed'))).toEqual(['boom']);
    expect(logOf('A').slice(0, 2)).toEqual(['A started', 'A stopped']);
    const refusal = await behind;
    // A stored actor's mail stays, and the next message loads it again.
    if (stored) expect(await actor.ask('add')).toBe(2);
    else expect(refusal).toMatchObject({ code: 'ACTOR_STOPPED' });
  });

  it('retries a message after a growing delay, while other mail waits', async () => {
    const { actor, log } = await start(shared(), 'RetriesSlowly');
    expect(await Promise.all([actor.ask('flaky', 4), actor.ask('flaky', 1)])).toEqual([4, 1]);
    const runs = log().slice(1);
    expect(runs.map(({ attempt }) => attempt)).toEqual([1, 2, 3, 4, 1]);
    expect(runs.findIndex(({ messageId }) => messageId !== runs[0].messageId)).toBe(4);
    // 4, 8 and 16 ms, and a timer may be a millisecond early.
    expect(runs[3].at - runs[0].at).toBeGreaterThan(24);
  });

  it('gives up after three attempts, and reports only the last error', async () => {
    const { actor, eventsOf } = await start(shared(), 'Retries');
    actor.tell('flaky', 9);
    await expect(actor.ask('flaky', 4)).rejects.toThrow('attempt 3');
    expect(await actor.ask('add')).toBe(1);
    await expect.poll(() => messagesOf(eventsOf('error'))).toEqual(['attempt 3']);
  });

  it.each(['nonsense', 'throw'])('obeys an onError function until it fails: %s', async (fault) => {
    const { actor, log, logOf, eventsOf, watch } = await start(shared(), 'Chooses');
    await watch();
    for (const [directive, count] of Object.entries({ resume: 101, restart: 1 })) {
      await actor.ask('fail', directive).catch(caught);
      expect(await actor.ask('add')).toBe(stored ? (directive === 'resume' ? 1 : 2) : count);
    }
    expect(logOf('A')).toEqual(['A started', 'A stopped', 'A started']);
    await expect(actor.ask('fail', fault)).rejects.toThrow(fault);
    await expect.poll(log).toContain('W saw failed');
    await expect.poll(() => eventsOf('error')).toMatchObject([{ name: 'supervise.onError' }]);
  });

  it('fails past 10 restarts', async () => {
    const { actor, log, logOf, watch } = await start(shared(), 'Restarts');
    await watch();
    for (const _ of upTo(10)) actor.tell('fail');
    expect(await actor.ask('add')).toBe(1);
    expect(logOf('A')).toHaveLength(21);
    actor.tell('fail');
    await expect.poll(log).toContain('W saw failed');
  });

  it('does not count restarts that are further apart than withinMs', async () => {
    const { actor, logOf } = await start(shared(), 'Forgets');
    for (const _ of upTo(3)) await Promise.allSettled([actor.ask('fail'), actor.ask('sleep')]);
    expect(await actor.ask('add')).toBe(1);
    await expect.poll(() => logOf('A')).toHaveLength(7);
  });

  it('restarts after a growing backoff, and keeps the mail that arrives meanwhile', async () => {
    const { actor } = await start(shared(), 'BacksOff');
    const began = await actor.ask('now');
    await Promise.allSettled([actor.ask('fail'), actor.ask('fail')]);
    expect(await Promise.all(upTo(3).map(() => actor.ask('add')))).toEqual([1, 2, 3]);
    expect((await actor.ask('now')) - began).toBeGreaterThan(21);
  });

  it.skipIf(stored)('can be ended during the backoff', async () => {
    const { actor, log } = await start(shared(), 'Sleeps');
    actor.tell('fail');
    const queued = actor.ask('add').catch(caught);
    await expect.poll(log).toContain('A stopped');
    await expect(actor.stop({ timeoutMs: 1 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
    expect(await queued).toMatchObject({ code: 'ACTOR_STOPPED' });
    expect(log()).toEqual(['A started', 'A stopped']);
  });

  it('at a restart, aborts its signal and drops its table', async () => {
    const { actor, log } = await start(shared(), 'Restarts');
    await actor.ask('prepare');
    actor.tell('fail');
    expect(await actor.ask('has')).toEqual({ key: stored, isAborted: false });
    expect(log()).toEqual(['A started', 'A aborted', 'A stopped', 'A started']);
  });

  it.skipIf(stored)(
    'at a restart, takes its stash first, and drops timers and watches',
    async () => {
      const { actor, bystander, log } = await start(shared(), 'Restarts');
      const watched = await bystander('B');
      const order: number[] = [];
      const ask = async (value: number) => order.push(await actor.ask('afterRestart', value));
      actor.tell('prepare', watched);
      const stashed = [ask(1), ask(2)];
      actor.tell('fail');
      await Promise.all([...stashed, ask(3)]);
      expect(order).toEqual([1, 2, 3]);
      await watched.stop();
      await actor.ask('sleep');
      expect(await actor.ask('add')).toBe(1);
      expect(log()).not.toContain('A saw stopped');
    },
  );

  // A stored actor cannot spawn.
  if (stored) return;

  /** Where a child can run, as seen from its parent. `onNode` is the node that the parent is not on. */
  const childPlacements = [...placements, waitFreeOnNode].filter(
    ({ mailbox, onNode, inCluster }) =>
      !inCluster && (!onNode || mailbox === 'inMemory' || mailbox === 'waitFree'),
  );

  /** Resolves once the child has started. */
  async function spawnChild(
    fixture: Fixture,
    parent: any,
    at: Placement,
    kind: string,
    label: string,
  ) {
    const otherNode = { node: placement.onNode ? 'near' : 'far' };
    const child = await parent.ask('spawn', {
      definition: fixture.definitionOf(kind, at).name,
      place: at.onNode ? otherNode : at.onWorker ? 'worker' : 'here',
      mailbox: at.mailbox,
      label,
    });
    await child.ask('now');
    return fixture.track(child);
  }

  /** A parent `P` with children `a`, `b` and so on, by default beside it. */
  async function family(kind: string, childKinds: string[], places = childKinds.map(() => here)) {
    const setup = await start(shared(), kind, 'P');
    const children: any[] = [];
    for (const [index, childKind] of childKinds.entries()) {
      children.push(await spawnChild(setup, setup.actor, places[index], childKind, 'abc'[index]));
    }
    onTestFinished(() => setup.actor.stop());
    return { ...setup, parent: setup.actor, children };
  }

  /** Has `b` restart, and stop right after. Expects the children `restarted` to start again. */
  async function expectRestarts(kind: string, places: Placement[], restarted: string) {
    const { parent, children, log } = await family(
      kind,
      ['Default', 'Restarts', 'Default'],
      places,
    );
    const starts = () => log().filter((line) => line.endsWith('started'));
    const expected = [...`Pabc${restarted}`].map((label) => `${label} started`).sort();
    children[1].tell('fail');
    children[1].tell('quit');
    await expect.poll(() => starts().sort()).toEqual(expected);
    await parent.stop();
    expect(starts().sort()).toEqual(expected);
  }

  it.each([
    ['Default', 'b'],
    ['OneForAll', 'abc'],
  ])('as a parent, restarts siblings by its strategy: %s', (kind, restarted) =>
    expectRestarts(kind, [...parties], restarted),
  );

  it('as a parent, stops its children from last to first, and refuses their asks', async () => {
    const { parent, children, log } = await family('Default', ['Default', 'Default', 'Default']);
    await children[0].ask('askWhenStopped', parent);
    // A child that has answered may still be in the scheduler's queue, and so stop first. Let
    // that be the last one.
    await children[2].ask('now');
    await parent.stop();
    expect(log().slice(4).join(', ')).toBe(
      'c stopped, b stopped, a stopped, a got ACTOR_STOPPED, P stopped',
    );
  });

  it('as a parent that escalates, fails with its child’s error', async () => {
    const { parent, children, eventsOf } = await family('Escalates', ['Escalates']);
    children[0].tell('fail', 'from below');
    await expect
      .poll(() => eventsOf('actor-failed').find(({ address }) => address === parent.address))
      .toMatchObject({ error: { message: 'from below' } });
  });

  // The short run tries each kind of child under three parents, and each parent with three children.
  const isCrossed = isLongRun || parties.includes(placement);

  describe.each(isCrossed ? childPlacements : parties)(
    'as the parent of a child on $name',
    (at) => {
      it('applies its own onError to what the child escalates, once, and stops it first', async () => {
        const setup = await family('Chooses', ['Escalates', 'Escalates', 'Default'], [at, at, at]);
        const { parent, children, log, logOf, eventsOf } = setup;
        await parent.ask('watch', children[0]);
        children[0].tell('fail', 'resume');
        await expect.poll(() => logOf('P')).toEqual(['P started', 'P saw failed']);
        expect(await children[1].ask('add')).toBe(1);
        children[1].tell('fail', 'restart');
        await expect.poll(() => messagesOf(eventsOf('restart'))).toEqual(['restart']);
        await parent.ask('keepBusy', await spawnChild(setup, parent, at, 'Default', 'd'));
        await parent.stop();
        expect(log().slice(-8, -6).sort()).toEqual(['b stopped', 'c stopped']);
        expect(log().slice(-6).join(', ')).toBe(
          'P stopped, P started, d started, d caught up, d stopped, P stopped',
        );
        if (isStored(at)) return;
        await expect(children[2].ask('add')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
      });

      it('restarts the child’s later siblings, even if it stops at once', () => {
        // A stored child does not restart with its siblings.
        const sibling = isStored(at) ? here : at;
        return expectRestarts('RestForOne', [sibling, at, sibling], 'bc');
      });
    },
  );

  it.runIf(placement.onWorker)(
    'loses its children with its worker, wherever they are',
    async () => {
      const setup = await start(shared(), 'Default', 'P');
      const { actor, bystander, logOf, eventsOf } = setup;
      const watcher = await bystander('W');
      for (const at of childPlacements) {
        const label = `child on ${at.name}`;
        await watcher.ask('watch', await spawnChild(setup, actor, at, 'Default', label));
      }
      await actor.ask('add');
      await expect(actor.ask('die')).rejects.toMatchObject({ code: 'WORKER_DIED' });
      await expect
        .poll(() => logOf('W').slice(1))
        .toEqual(childPlacements.map(() => 'W saw stopped'));
      expect(await actor.ask('add')).toBe(1);
      expect(logOf('P')).toEqual(['P started', 'P started']);
      expect(eventsOf('restart')).toMatchObject([{ address: actor.address }]);
      const successor = await spawnChild(setup, actor, waitFreeOnNode, 'Default', 'a');
      expect(await successor.ask('add')).toBe(1);
    },
  );

  it.skipIf(placement.onWorker)(
    'restarts a child whose worker dies, and its siblings',
    async () => {
      // One death serves several families. Only one parent's placement has the other node's worker die.
      const dying = childPlacements.filter(
        (at) => at.onWorker && !isStored(at) && (!at.onNode || placement === here),
      );
      const families = await Promise.all(
        dying.map((at) => family('OneForAll', ['Default', 'Default'], [at, here])),
      );
      const victims = new Map(
        dying.map(({ onNode }, index) => [onNode, families[index].children[0]]),
      );
      await Promise.all([...victims.values()].map((victim) => victim.ask('die').catch(caught)));
      for (const { logOf } of families) {
        await expect.poll(() => logOf('a')).toEqual(['a started', 'a started']);
        await expect.poll(() => logOf('b')).toEqual(['b started', 'b stopped', 'b started']);
      }
    },
  );
});
