import { expect, it, onTestFinished } from 'vitest';
import { InboundChannel } from '../../../dist/runtime/remote/inbound-channel.js';
import actors from './gone-callers.actors.js';
import { openNotes } from './notes.js';
import {
  type Fixture,
  onEveryPlacement,
  type Placement,
  parties,
  placements,
} from './placements.ts';

/** Has `asker` ask each actor. `fail` lets the handlers throw, and checks that each is reported once. */
async function beginAsks({ eventsOf }: Fixture, asker: any, refs: any[]) {
  const notes = openNotes(onTestFinished);
  for (const ref of refs) await asker.ask('ask', { ref, id: notes.id });
  await expect.poll(notes.read).toHaveLength(refs.length);
  const reported = () =>
    eventsOf('error')
      .filter(({ address }) => refs.some((ref) => ref.address === address))
      .map(({ address, name, error }) => `${address} ${name} ${error.message}`)
      .sort();
  const wanted = refs.map(({ address }) => `${address} work late`).sort();
  return async function fail(settle: () => Promise<unknown>) {
    const channel = new BroadcastChannel(`${notes.id}-go`);
    channel.postMessage('go');
    channel.close();
    await expect.poll(reported).toEqual(wanted);
    await settle();
    expect(reported()).toEqual(wanted);
  };
}

/** A round trip along the way that a second report would take. Its own error has an asker. */
const failPromptly = (asker: any, refs: any[]) => async () => {
  for (const ref of refs) expect(await asker.ask('askToFail', ref)).toBe('prompt');
};

/** What the main threads of both nodes hold for watchers of stored actors, and for calls to a node. */
function heldBy({ near, far }: Fixture) {
  const held = { watches: 0, calls: 0 };
  for (const system of [near, far]) {
    const { persistence, subsystems } = system.constructor.stateOf(system);
    held.watches += persistence.coordinator.tracker.watchers.watches.size;
    for (const { refProvider, transport } of subsystems) {
      for (const { calls } of refProvider?.outboundSessions.values() ?? [])
        held.calls += calls.size;
      for (const { attempts } of transport?.remotes.values() ?? []) held.calls += attempts.size;
    }
  }
  return held;
}

/** Counts the channels that workers watch through from now on, and that have not been collected. */
function countWatchedChannels() {
  const { prototype } = InboundChannel as any;
  const { watch } = prototype;
  const channels: WeakRef<object>[] = [];
  prototype.watch = function () {
    if (this.sender.senderId !== 0) channels.push(new WeakRef(this));
    watch.call(this);
  };
  onTestFinished(() => {
    prototype.watch = watch;
  });
  return () => {
    gc!();
    return channels.filter((channel) => channel.deref()).length;
  };
}

onEveryPlacement(actors, ({ placement, shared, fresh }) => {
  it.each(parties)('reports an error once when its asker on $name has given up', async (at) => {
    const fixture = shared();
    const [ref, asker] = await Promise.all([fixture.spawn('Late'), fixture.spawn('Asker', { at })]);
    const fail = await beginAsks(fixture, asker, [ref]);
    await asker.ask('abort');
    await fail(failPromptly(asker, [ref]));
  });

  // One death or shutdown serves every placement that the same nodes can hold.
  if (placement !== placements[0] && !placement.inCluster) return;
  const alike = placements.filter(({ inCluster }) => inCluster === placement.inCluster);
  const spawnAt = ({ spawn }: Fixture, places: Placement[]) =>
    Promise.all(places.map((at) => spawn('Late', { at })));

  it.each(placement.inCluster ? [false] : [false, true])(
    'reports a dead worker’s errors once, and releases what it held (on the other node: %s)',
    async (onNode) => {
      const fixture = shared();
      const survivors = alike.filter((at) => !at.onWorker || (at.onNode === true) !== onNode);
      const refs = await spawnAt(fixture, survivors);
      const asker = await fixture.spawn('Asker', { at: { ...parties[1], onNode } });
      const watchedChannels = countWatchedChannels();
      const plain = await spawnAt(fixture, [parties[onNode ? 0 : 2]]);
      await asker.ask('watch', [...refs, ...plain]);
      const fail = await beginAsks(fixture, asker, refs);
      const stored = survivors.filter(({ mailbox }) => mailbox === 'recoverable');
      expect(heldBy(fixture).watches).toBe(stored.length);
      await expect.poll(watchedChannels).toBeGreaterThan(0);
      await expect(asker.ask('die')).rejects.toMatchObject({ code: 'WORKER_DIED' });
      // Once the successor has an answer from each node, both know of the death.
      const probes = await spawnAt(fixture, [parties[0], parties[2]]);
      await failPromptly(asker, probes)();
      await fail(failPromptly(asker, refs));
      await expect.poll(() => heldBy(fixture)).toEqual({ watches: 0, calls: 0 });
      await expect.poll(watchedChannels).toBe(0);
    },
  );

  // In a cluster the actor may be on the node that leaves, and its turn would then run again.
  it.skipIf(placement.inCluster)(
    'reports errors once when their asker’s node has shut down',
    async () => {
      const fixture = await fresh();
      const { near, far } = fixture;
      const here = alike.filter(({ onNode }) => !onNode);
      const refs = await spawnAt(
        fixture,
        here.map((at) => ({ ...at, onNode: true })),
      );
      const fail = await beginAsks(fixture, await fixture.spawn('Asker'), refs);
      const hasLeft = new Promise((resolve) =>
        far.events.subscribe((event: any) => event.type === 'peer-down' && resolve(event)),
      );
      await Promise.all([near.shutdown({ timeoutMs: 200 }), hasLeft]);
      await fail(() => far.shutdown());
    },
  );
});
