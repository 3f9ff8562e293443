import { randomUUID } from 'node:crypto';
import { distributed } from 'postlane';
import { expect, it, onTestFinished } from 'vitest';
import { upTo } from '../../support/system.ts';
import { openNotes } from './notes.js';
import { type Fixture, onEveryPlacement, placements } from './placements.ts';
import actors from './stop.actors.js';

const failureOf = (work: Promise<unknown>): Promise<any> => work.catch((error) => error);

async function startLog({ spawn, eventsOf }: Fixture, options = {}) {
  const notes = openNotes(onTestFinished);
  const log = await spawn('Log', { args: notes.id, ...options });
  return {
    log,
    notes,
    /** What it had handled when `stopped` ran. */
    async handledAtStop() {
      await expect.poll(notes.read).not.toEqual([]);
      return notes.read()[0].handled;
    },
    deadLetters: () => eventsOf('dead-letter').filter(({ address }) => address === log.address),
  };
}

onEveryPlacement(actors, ({ placement, shared }) => {
  // A stop only unloads a stored actor: its mail stays, and loads it again.
  const isStored = placement.mailbox === 'recoverable';
  const tiny = placement.mailbox === 'waitFree' ? { laneBytes: 256 } : { capacity: 3 };
  // An ordinary sender's own mailbox plays no part.
  const senders = placements.filter(
    ({ mailbox, inCluster }) => mailbox === 'inMemory' || (mailbox === 'recoverable' && !inCluster),
  );

  it('handles what was sent before a stop, and not what the same sender sent after', async () => {
    const fixture = shared();
    await Promise.all(
      senders.map(async (at) => {
        const [stopper, { log, handledAtStop, deadLetters }] = await Promise.all([
          fixture.spawn('Stopper', { at }),
          startLog(fixture),
        ]);
        await stopper.ask('around', log);
        // A stored turn's messages to stored actors are committed as one, ahead of its stop.
        const isOneCommit = isStored && at.mailbox === 'recoverable';
        expect(await handledAtStop(), `the sender on ${at.name}`).toEqual(
          isOneCommit ? ['before', 'after'] : ['before'],
        );
        if (isStored) await expect.poll(() => log.ask('handled')).toEqual(['before', 'after']);
        else {
          await expect
            .poll(deadLetters)
            .toMatchObject([{ name: 'add', payload: 'after', reason: 'actor-stopped' }]);
        }
      }),
    );
  });

  it('handles what a sender’s earlier turn sent, and has stopped when `stop` resolves', async () => {
    const fixture = shared();
    await Promise.all(
      senders.map(async (at) => {
        const [stopper, { log, notes }] = await Promise.all([
          fixture.spawn('Stopper', { at }),
          startLog(fixture),
        ]);
        stopper.tell('add', log);
        await stopper.ask('stop', log);
        expect(notes.read(), `the sender on ${at.name}`).toEqual([
          { handled: ['before'], isAborted: true },
        ]);
      }),
    );
  });

  it('keeps a stop in its place among calls that wait for room', async () => {
    const { log, handledAtStop, deadLetters } = await startLog(shared(), { mailbox: tiny });
    const replies = upTo(30).map((n) => log.ask('add', n));
    const stopped = log.stop();
    const late = failureOf(log.ask('add', 'late'));
    await stopped;
    expect(await Promise.all(replies)).toEqual(upTo(30));
    expect(await handledAtStop()).toEqual(upTo(30));
    if (isStored) expect(await late).toBe('late');
    else {
      expect(await late).toMatchObject({ code: 'ACTOR_STOPPED', delivery: 'not-sent' });
      log.tell('add', 'later');
      await log.send('add', 'last');
      await expect
        .poll(() => deadLetters().map(({ payload }) => payload))
        .toEqual(['late', 'later', 'last']);
    }
    await log.stop();
  });

  // Unnamed: a named quorum actor's queue outlasts it, and goes on taking messages.
  it.runIf(placement.mailbox === 'distributed')('does so behind replicas', async () => {
    const { near, definitionOf } = shared();
    const notes = openNotes(onTestFinished);
    const log = await near.spawn(definitionOf('Log'), {
      args: notes.id,
      place: placement.onNode ? { node: 'far' } : placement.onWorker ? 'worker' : 'here',
      mailbox: distributed({ algorithm: 'quorum', replicas: ['near', 'far'] }),
    });
    log.tell('add', 'before');
    const stopped = log.stop();
    log.tell('add', 'after');
    await stopped;
    expect(notes.read()).toMatchObject([{ handled: ['before'] }]);
  });

  it('finishes the turn that calls `this.stop()`, and answers every ask behind it', async () => {
    const { log, handledAtStop, deadLetters } = await startLog(shared(), { mailbox: tiny });
    const last = log.ask('quit');
    const outcomes = await Promise.all(upTo(20).map((n) => failureOf(log.ask('add', n))));
    expect(await last).toBe('bye');
    expect(await handledAtStop()).toEqual(['quit']);
    if (isStored) expect(outcomes).toEqual(upTo(20));
    else {
      expect(outcomes.map(({ code }) => code)).toEqual(upTo(20).map(() => 'ACTOR_STOPPED'));
      await expect.poll(deadLetters).toHaveLength(20);
    }
  });

  it('is ended without `stopped` at the deadline of a stop', async () => {
    const { log, notes } = await startLog(shared());
    const [hung, queued] = [log.ask('hang'), log.ask('add', 1)].map(failureOf);
    await expect.poll(notes.read).toEqual(['hanging']);
    await expect(log.stop({ timeoutMs: 10 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
    expect(await hung).toMatchObject({ code: 'ACTOR_STOPPED', delivery: 'unknown' });
    expect(await queued).toMatchObject({
      code: 'ACTOR_STOPPED',
      delivery: isStored ? 'unknown' : 'not-sent',
    });
    expect(notes.read()).toEqual(['hanging']);
    if (isStored) await log.delete();
  });

  it('gets DEADLOCK when it awaits its own stop, and carries on', async () => {
    const log = await shared().spawn('Log');
    await expect(log.ask('stopSelf')).rejects.toMatchObject({ code: 'DEADLOCK' });
    expect(await log.ask('add', 1)).toBe(1);
  });

  // Spawning a stored actor under a name in use reattaches.
  it.skipIf(isStored)('frees its name, which is taken until then', async () => {
    const { spawn, home, definitionOf } = shared();
    const name = randomUUID();
    const log = await spawn('Log', { name });
    await expect(spawn('Log', { name })).rejects.toMatchObject({ code: 'NAME_TAKEN' });
    await log.stop();
    expect(await home.lookup(definitionOf('Log'), name)).toBeUndefined();
    expect(await (await spawn('Log', { name })).ask('add', 1)).toBe(1);
  });
});
