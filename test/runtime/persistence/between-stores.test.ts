import { describe, expect, it, onTestFinished } from 'vitest';
import { PostlaneError } from '../../../dist/mailboxes/errors.js';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { createSystem } from '../../../dist/runtime/index.js';
import { seeded } from '../../support/random.ts';
import { SimulatedDisk } from '../../support/simulated-disk.ts';
import { Account, balanceOf, boot, gate, Plain, range, seenBy, spin } from './systems.ts';

/** A system whose request router the test holds. `adjust` sees the core and the opened store. */
async function join(disk: SimulatedDisk, adjust: (core: any, store: any) => object) {
  let requestRouter: any;
  let runtime: any;
  const open = async (core: any) => {
    const store = await openFileStore(disk, { firstSegmentBytes: 65_536 });
    runtime = core.runtime;
    const start = (given: any) => {
      requestRouter = given;
      return given.adopt(() => true);
    };
    return { store, start, ...adjust(core, store) };
  };
  const system: any = await createSystem({
    logger: false,
    actors: [Account],
    store: { options: {}, open },
  });
  onTestFinished(() => system.shutdown({ timeoutMs: 100 }).catch(() => {}));
  return { system, requestRouter, runtime, disk };
}

const named = (node: string) => (core: any) => {
  core.runtime.home.node = node;
  return {};
};

describe('the outbox', () => {
  it('delivers each send once and in order through lost requests, lost answers and crashes', async () => {
    const random = seeded(5);
    const nodes: Record<string, any> = {};
    let carried = 0;
    const start = async (node: string, disk = new SimulatedDisk()) => {
      const started = await join(disk, named(node));
      nodes[node] = started;
      started.requestRouter.transport = {
        async carry(to: string, request: any) {
          carried += request.parcels.length;
          if (disk.dead || random() < 0.2) throw new Error('the request was lost');
          await nodes[to].requestRouter.serve(request);
          if (random() < 0.3) throw new Error('the answer was lost');
        },
      };
    };
    await start('a');
    await start('b');
    const locator = { kind: 'recoverable', address: 'Account/far', home: { node: 'b' } };
    for (const i of range(40)) {
      const to = nodes.a.runtime.resolver.fromWire(locator);
      await nodes.a.system.entity(Account, 'near').ask('relay', { to, name: 'note', payload: i });
      const victim = i % 2 ? 'a' : 'b';
      if (i % 5 === 4) await start(victim, nodes[victim].disk.crash({ seed: i }));
    }
    await expect.poll(() => seenBy(nodes.b.system.entity(Account, 'far'))).toEqual(range(40));
    expect(carried).toBeGreaterThan(40);
    const { store } = nodes.a.requestRouter.coordinator.context.writer;
    await expect.poll(() => store.extent('Account/near', 6)).toMatchObject({ count: 0 });
    expect(await seenBy(nodes.b.system.entity(Account, 'far'))).toEqual(range(40));
    expect(await nodes.a.system.lookup(Account, 'far')).toBeUndefined();
  });

  it('lets nothing out before its turn is durable, and outlives its sender', async () => {
    const { system, requestRouter, runtime, disk } = await join(new SimulatedDisk(), named('a'));
    const offered: unknown[] = [];
    requestRouter.transport = {
      carry: async (_: string, { kind }: any) => Promise.reject(offered.push(kind)),
    };
    const to = runtime.resolver.fromWire({
      kind: 'recoverable',
      address: 'Account/far',
      home: { node: 'b' },
    });
    const near = system.entity(Account, 'near');
    const resume = disk.stall();
    near.tell('burst', { to, count: 2 });
    await spin();
    expect(offered).toEqual([]);
    resume();
    await expect.poll(() => offered[0]).toBe('parcels');
    await near.delete();

    const next = await join(disk.crash(), named('a'));
    const parcels = await new Promise((resolve) => {
      next.requestRouter.transport = {
        carry: async (_: string, request: any) => resolve(request.parcels),
      };
    });
    expect(parcels).toMatchObject([{ seq: 1 }, { seq: 2 }]);
  });

  it('is refused by a node when malformed, or for a definition that it does not list', async () => {
    const { requestRouter } = await join(new SimulatedDisk(), () => ({}));
    const request = {
      kind: 'tell',
      to: { address: 'Secret/x' },
      name: 'note',
      payload: Uint8Array.of(0),
    };
    await expect(requestRouter.serve(request)).rejects.toMatchObject({
      code: 'DEFINITION_MISSING',
    });
    for (const bad of [
      null,
      { ...request, kind: 'eval' },
      { ...request, payload: 1 },
      { ...request, parcels: [{}] },
    ]) {
      await expect(requestRouter.serve(bad)).rejects.toMatchObject({ code: 'PROTOCOL_ERROR' });
    }
  });
});

const requestTo = (address: string, kind: string, more: object = {}) => ({
  kind,
  to: { address },
  name: '',
  payload: new Uint8Array(0),
  ...more,
});

describe('a delete that a peer may repeat', () => {
  it('erases a halted actor and stores its receipt in one commit', async () => {
    const { system, requestRouter, disk } = await join(new SimulatedDisk(), () => ({}));
    const [alice, bob] = ['alice', 'bob'].map((key) => system.entity(Account, key));
    const open = gate('halted');
    await Promise.all([alice.ask('deposit', 1), bob.ask('deposit', 1)]);
    await alice.send('block', 'halted');
    await expect(alice.stop({ timeoutMs: 1 })).rejects.toMatchObject({ code: 'STOP_TIMEOUT' });
    open();
    const crashes: SimulatedDisk[] = [];
    disk.onStep = () => crashes.push(disk.afterKill());
    bob.tell('deposit', 1);
    await requestRouter.serve(requestTo(alice.address, 'delete', { id: 'sonce' }));

    const seen = new Set<string>();
    for (const crashed of crashes) {
      const again = (await boot(crashed)).system.entity(Account, 'alice');
      seen.add(`${await balanceOf(again)} ${(await again.outcome('once')).status}`);
    }
    expect([...seen]).toEqual(['1 absent', '0 queued']);
  });
});

describe('a watch', () => {
  it('leaves the coordinator after an unwatch, and the watches of other threads stay', async () => {
    const { system, requestRouter } = await join(new SimulatedDisk(), () => ({}));
    const { watches } = requestRouter.coordinator.tracker.watchers;
    const [near, far] = [await system.spawn(Plain), await system.spawn(Plain, { place: 'worker' })];
    const refs = range(3).map((i) => system.entity(Account, `${i}`));
    for (const name of ['watch', 'unwatch']) {
      for (const ref of refs) await Promise.all([near.ask(name, ref), far.ask(name, ref)]);
    }
    expect(watches.size).toBe(0);

    await Promise.all([near.ask('watch', refs[0]), far.ask('watch', refs[0])]);
    await near.ask('unwatch', refs[0]);
    await Promise.all([near.ask('watch', refs[1]), near.ask('unwatch', refs[1])]);
    await near.ask('watch', refs[1]);
    expect([await near.ask('read'), await far.ask('read')]).toEqual([[], []]);
    await Promise.all(refs.map((ref) => ref.stop()));
    for (const watcher of [near, far]) {
      await expect.poll(() => watcher.ask('read')).toEqual(['stopped']);
    }
  });

  it('from another node leaves the owner’s coordinator after an unwatch', async () => {
    const node = (name: string) => ({ name, secret: 's'.repeat(32), listen: { port: 0 } });
    const [a, b] = await Promise.all(['a', 'b'].map((n) => boot(undefined, { node: node(n) })));
    await a.system.connect(b.system.url);
    await b.system.entity(Account, 'far').ask('deposit', 1);
    const far = await a.system.lookup(Account, 'far', { node: 'b' });
    const { watches } = b.system.constructor.stateOf(b.system).persistence.coordinator.tracker
      .watchers;
    const watcher = await a.system.spawn(Plain);
    await watcher.ask('watch', far);
    await expect.poll(() => watches.size).toBe(1);
    await watcher.ask('unwatch', far);
    await expect.poll(() => watches.size, { timeout: 5000 }).toBe(0);
    expect([await balanceOf(far), await watcher.ask('read')]).toEqual([1, []]);
  });

  it('of a node whose link has closed is dropped, and that of a connected node stays', async () => {
    const node = (name: string) => ({ name, secret: 's'.repeat(32), listen: { port: 0 } });
    const [owner, gone, kept] = await Promise.all(
      ['owner', 'gone', 'kept'].map((name) => boot(undefined, { node: node(name), workers: 0 })),
    );
    const { stateOf } = owner.system.constructor;
    const { watches } = stateOf(owner.system).persistence.coordinator.tracker.watchers;
    const watchFrom = async ({ system }: any, key: string) => {
      await system.connect(owner.system.url);
      await owner.system.entity(Account, key).ask('deposit', 1);
      const watcher = await system.spawn(Plain);
      await watcher.ask('watch', await system.lookup(Account, key, { node: 'owner' }));
      await expect.poll(() => watches.has(`Account/${key}`)).toBe(true);
      return watcher;
    };
    const [, watcher] = await Promise.all([watchFrom(gone, 'gone'), watchFrom(kept, 'kept')]);
    // A shutdown would stop the watcher first, and that unwatches.
    await stateOf(gone.system)
      .subsystems.find((part: any) => part.network)
      .close(1000);
    await expect.poll(() => owner.events.map(({ type }) => type)).toContain('peer-down');
    expect([...watches.keys()]).toEqual(['Account/kept']);
    expect(await watcher.ask('read')).toEqual([]);
    await owner.system.entity(Account, 'kept').stop();
    await expect.poll(() => watcher.ask('read')).toEqual(['stopped']);
  });

  it('of a session that has ended already is not kept', async () => {
    const { system, requestRouter } = await join(new SimulatedDisk(), () => ({}));
    const kept = requestRouter.serve(requestTo('Account/kept', 'watch'), () => false);
    await requestRouter.serve(requestTo('Account/gone', 'watch'), () => true);
    const { watches } = requestRouter.coordinator.tracker.watchers;
    expect([...watches.keys()]).toEqual(['Account/kept']);
    await system.entity(Account, 'kept').stop();
    expect(await kept).toBe('stopped');
  });
});

describe('ownership', () => {
  async function member() {
    const cluster = {
      owns: true,
      isFenced: false,
      confirms: 0,
      lost: [] as string[],
      store: undefined as any,
    };
    const fence = async () => {
      if (cluster.isFenced) throw new PostlaneError('STORE_FENCED', 'Fenced.');
    };
    const ownership = {
      owns: () => cluster.owns,
      lost({ code }: any) {
        cluster.owns = false;
        cluster.lost.push(code);
      },
      sync: async () => {},
      retries: { get() {}, set() {}, flush() {} },
      submit: (request: any, caller: any, thread: number) =>
        joined.requestRouter.coordinator.submit(request, caller, thread),
    };
    const joined = await join(new SimulatedDisk(), (_, store) => {
      const commit = store.commit.bind(store);
      store.commit = (batch: unknown) => fence().then(() => commit(batch));
      store.confirm = () => fence().then(() => void cluster.confirms++);
      cluster.store = store;
      return { ownership };
    });
    const regain = async () => {
      await joined.requestRouter.adopt(() => true);
      cluster.owns = true;
    };
    return { ...joined, cluster, regain };
  }

  it('confirms readOnly answers in batches', async () => {
    const { system, cluster } = await member();
    await Promise.all(range(100).map((i) => balanceOf(system.entity(Account, `${i % 10}`))));
    expect(cluster.confirms).toBeGreaterThan(0);
    expect(cluster.confirms).toBeLessThan(10);
    expect(cluster.store.counters.writes).toBe(0);
  });

  it('rejects the calls that a release cuts short, and takes up their mail unprompted', async () => {
    const { system, requestRouter, cluster, regain } = await member();
    const alice = system.entity(Account, 'alice');
    const open = gate('moving');
    await alice.send('block', 'moving');
    const deposits = () =>
      Promise.all(range(3).map((i) => alice.ask('deposit', 1, { id: `${i}` })));
    const cutShort = deposits().catch((error) => error);
    cluster.owns = false;
    await requestRouter.release(() => true, 0);
    expect(await cutShort).toMatchObject({ code: 'STORE_FENCED', delivery: 'unknown' });
    expect((await system.stats()).actors).toBe(0);
    open();
    await regain();
    await expect.poll(() => alice.outcome('2')).toEqual({ status: 'done', reply: 3 });
    expect(await deposits()).toEqual([1, 2, 3]);
  });

  it.each(['deposit', 'read'])('starts again from the store when fenced in a %s', async (name) => {
    const { system, requestRouter, cluster, regain } = await member();
    const alice = system.entity(Account, 'alice');
    await alice.ask('deposit', 1);
    cluster.isFenced = true;
    await expect(alice.ask(name, 10)).rejects.toMatchObject({ code: 'STORE_FENCED' });
    expect(cluster.lost).toEqual(['STORE_FENCED']);
    cluster.isFenced = false;
    requestRouter.restart(cluster.store);
    await regain();
    expect(await balanceOf(alice)).toBe(1);
  });
});
