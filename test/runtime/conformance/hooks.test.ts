import { randomUUID } from 'node:crypto';
import { expect, it, onTestFinished } from 'vitest';
import actors from './hooks.actors.js';
import { openNotes } from './notes.js';
import { onEveryPlacement, parties, placements } from './placements.ts';

const [here] = placements;
const caught = (error: unknown) => error;

onEveryPlacement(actors, ({ placement, shared }) => {
  const isStored = placement.mailbox === 'recoverable';
  const startHooks = ['state', 'started', 'async started'];
  // A stored actor's restart keeps its state, so `state` does not run again.
  const restartHooks = startHooks.slice(isStored ? 1 : 0);

  /** An actor whose hook `failing` throws in the lives `from` to `to`. */
  async function start(plan: object, options: object = {}, kind = 'Restarts') {
    const fixture = shared();
    const notes = openNotes(onTestFinished);
    const actor = await fixture.spawn(kind, { args: { notes: notes.id, ...plan }, ...options });
    return { ...fixture, actor, log: notes.read };
  }

  it.each(startHooks)('rejects a spawn whose `%s` fails, and frees the name', async (failing) => {
    const { spawn, home, definitionOf } = shared();
    const notes = openNotes(onTestFinished);
    const name = randomUUID();
    const failed = spawn('Restarts', { name, args: { notes: notes.id, failing } });
    await expect(failed).rejects.toThrow(new TypeError(`no ${failing}`));
    const lookUp = () => home.lookup(definitionOf('Restarts'), name);
    expect(await lookUp()).toBeUndefined();
    const { actor } = await start({}, { name });
    expect((await lookUp()).address).toBe(actor.address);
    if (!placement.onNode) expect(await lookUp()).toBe(actor);
    expect(await actor.ask('life')).toBe(1);
    expect(notes.read()).toEqual(failing === 'state' ? [] : ['started']);
  });

  it.each(restartHooks)('counts a failure in `%s` at a restart as another', async (failing) => {
    const { actor, log, eventsOf } = await start({ failing, from: 2, to: 4 });
    actor.tell('fail');
    expect(await actor.ask('life')).toBe(5);
    expect(log().filter((line) => line === 'stopped')).toHaveLength(1);
    await expect
      .poll(() => eventsOf('restart').map(({ error }) => error.message))
      .toEqual(['boom', ...Array(3).fill(`no ${failing}`)]);
  });

  it.each(restartHooks)('fails once `%s` has used up its restarts', async (failing) => {
    const watcher = await start({}, { at: here });
    const { actor, eventsOf } = await start({ failing, from: 2, to: 5 });
    await watcher.actor.ask('watch', actor);
    actor.tell('fail');
    // A stored actor's mail would load it again.
    if (!isStored) await expect(actor.ask('life')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
    await expect.poll(watcher.log).toEqual(['started', 'failed']);
    await expect
      .poll(() => eventsOf('actor-failed'))
      .toMatchObject([{ error: { message: `no ${failing}` } }]);
    expect(eventsOf('restart')).toHaveLength(4);
  });

  it.each(['stopped', 'async stopped'])(
    'reports a failure in `%s`, and goes on',
    async (failing) => {
      const { actor, eventsOf } = await start({ failing });
      await actor.ask('fail').catch(caught);
      expect(await actor.ask('life')).toBe(2);
      await actor.stop();
      const reported = { name: 'stopped', error: { message: `no ${failing}` } };
      await expect.poll(() => eventsOf('error')).toMatchObject([reported, reported]);
    },
  );

  // A stored actor can neither watch nor spawn.
  if (isStored) return;

  it.each([
    ['Resumes', 1],
    ['Restarts', 2],
  ])('supervises a failure in `terminated` as a handler’s: %s', async (kind, life) => {
    const watched = await start({}, { at: here });
    const { actor, eventsOf } = await start({ failing: 'terminated' }, {}, kind);
    await actor.ask('watch', watched.actor);
    await watched.actor.stop();
    await expect.poll(() => eventsOf('error')).toMatchObject([{ name: 'terminated' }]);
    expect(await actor.ask('life')).toBe(life);
  });

  it.each(parties)('hears that a child on $name could not start', async (at) => {
    const { actor, log, eventsOf, definitionOf, track } = await start({});
    const notes = openNotes(onTestFinished);
    const otherNode = { node: placement.onNode ? 'near' : 'far' };
    const child = await actor.ask('spawnAndWatch', {
      definition: definitionOf('Restarts', at).name,
      place: at.onNode ? otherNode : at.onWorker ? 'worker' : 'here',
      args: { notes: notes.id, failing: 'async started' },
    });
    track(child);
    await expect.poll(log).toEqual(['started', 'failed']);
    await expect
      .poll(() => eventsOf('actor-failed'))
      .toMatchObject([{ error: { message: 'no async started' } }]);
    expect(notes.read()).toEqual(['started']);
  });
});
