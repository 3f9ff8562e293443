import { describe, expect, it } from 'vitest';
import { usePostgres } from '../support/postgres.ts';
import { upTo } from '../support/system.ts';
import { EVERY_KIND, itemsOf, keysOn, type NodeProcess, startNode } from './nodes.ts';
import { newFileStores, newSchema } from './stores.ts';

const postgres = usePostgres();

const DIRECTIONS = [
  { from: 'released', to: 'current' },
  { from: 'current', to: 'released' },
] as const;

/** Each has little room, so that a sender has to wait for credit. */
const MAILBOXES: [string, Record<string, unknown>][] = [
  ['inMemory', { capacity: 8 }],
  ['waitFree', { laneBytes: 4096 }],
  ['distributed', { capacity: 8, algorithm: 'slotqueue' }],
  ['distributed', { capacity: 8, algorithm: 'ltqueue' }],
  ['distributed', { capacity: 8, algorithm: 'quorum', replicas: ['caller', 'host'] }],
  ['recoverable', { capacity: 8 }],
];
const HOMES = ['Log', 'WorkerLog'].flatMap((definition) =>
  MAILBOXES.map(([kind, options]) => ({ definition, kind, options })),
);

/** The events that tell of something lost or refused. */
const troublesOf = (node: NodeProcess) =>
  node.run(({ events }) =>
    events.map(({ type }) => type).filter((type) => /down|unconfirmed|dead|gap|lost/.test(type)),
  );

describe.each(DIRECTIONS)('a $from caller and a $to host', ({ from, to }) => {
  async function start(
    stores: Awaited<ReturnType<typeof newSchema | typeof newFileStores>>,
    isFaulty = false,
  ) {
    const [caller, host] = await Promise.all([
      startNode(from, { name: 'caller', ...stores.storeOf('caller') }),
      startNode(to, { name: 'host', ...stores.storeOf('host'), isFaulty }),
    ]);
    await stores.join(caller, host);
    return { caller, host };
  }

  it.runIf(from === 'current')('stay linked while the caller looks for a deadlock', async () => {
    const { caller } = await start(newFileStores());
    const code = await caller.run(async ({ system, defineActor }) => {
      const ask = (to: any, name: string, payload?: unknown) =>
        to.ask(name, payload, { timeoutMs: Infinity });
      const on = { call: (to: any) => ask(to, 'nothing'), nothing() {} };
      const Caller = defineActor({ name: 'Caller', on });
      const [a, b] = [await system.spawn(Caller), await system.spawn(Caller)];
      return Promise.all([ask(a, 'call', b), ask(b, 'call', a)]).catch(({ code }) => code);
    });
    expect(code).toBe('DEADLOCK');
    expect(await troublesOf(caller)).toEqual([]);
  });

  describe.each([
    { how: 'over a link', newStores: async () => newFileStores() },
    { how: 'in a cluster', newStores: () => newSchema(postgres) },
  ])('$how', ({ newStores }) => {
    it('exchange messages, errors and refs through every mailbox, on either thread', async () => {
      const { caller, host } = await start(await newStores());
      const large = 'large '.repeat(200_000);
      for (const { definition, kind, options } of HOMES) {
        const title = `${definition}, ${kind} ${options.algorithm ?? ''}`;
        const found = await caller.run(
          async (scope, { title, definition, kind, options, values }) => {
            const { system, Log } = scope;
            // A cluster places a recoverable actor by its name, whatever `place` says.
            let log;
            for (let number = 0; (await log?.ask('node')) !== 'host'; number++) {
              log = await system.spawn(scope[definition], {
                name: `${title} ${number}`,
                args: values[0],
                place: { node: 'host' },
                mailbox: scope[kind](options),
              });
            }
            log.tell('add', 0);
            await Promise.all(Array.from({ length: 99 }, (_, n) => log.send('add', n + 1)));
            const [local, onWorker] = [
              await system.spawn(Log),
              await system.spawn(Log, { place: 'worker' }),
            ];
            const error = await log.ask('fail', 'no').catch((error) => error);
            return {
              state: await log.ask('read'),
              echoes: await Promise.all(values.map((value) => log.ask('echo', value))),
              error: [error instanceof TypeError, error.message, error.code],
              calledBack: await log.ask('relay', { to: local, name: 'node' }),
              fromWorker: await onWorker.ask('relay', { to: log, name: 'node' }),
              isSameRef: (await log.ask('echo', local)) === local,
            };
          },
          { title, definition, kind, options, values: [EVERY_KIND, large] },
        );
        expect(found, title).toStrictEqual({
          state: { start: EVERY_KIND, items: upTo(100) },
          echoes: [EVERY_KIND, large],
          error: [true, 'no', 'ASKED_FOR'],
          calledBack: 'caller',
          fromWorker: 'host',
          isSameRef: true,
        });
      }
      expect([await troublesOf(caller), await troublesOf(host)]).toEqual([[], []]);
    });

    it('look up, pool, watch and stop each other’s actors, and say when they leave', async () => {
      const { caller, host } = await start(await newStores());
      await host.run(async ({ system, Log }) => void (await system.spawn(Log, { name: 'named' })));
      const { addresses, ...found } = await caller.run(async ({ system, Log, kept }) => {
        const named = await system.lookup(Log, 'named', { node: 'host' });
        const pool = await system.pool(Log, { size: 2, place: { nodes: ['caller', 'host'] } });
        const parent = await system.spawn(Log);
        const child = await parent.ask('spawnChild', 'host');
        const nodes = [await named.ask('node'), await child.ask('node')];
        kept.watcher = await system.spawn(Log);
        for (const ref of [named, child]) await kept.watcher.ask('watch', ref);
        await named.stop();
        await parent.stop();
        return {
          addresses: [named.address, child.address],
          nodes,
          members: (await pool.broadcast('node')).sort(),
          afterStop: await named.ask('node').catch(({ code }) => code),
          isAbsent: (await system.lookup(Log, 'absent', { node: 'host' })) === undefined,
        };
      });
      expect(found).toEqual({
        nodes: ['host', 'host'],
        members: ['caller', 'host'],
        afterStop: 'ACTOR_STOPPED',
        isAbsent: true,
      });
      await expect
        .poll(() => caller.run(async ({ kept }) => new Map((await kept.watcher.ask('read')).items)))
        .toEqual(new Map(addresses.map((address: string) => [address, 'stopped'])));

      await host.run(({ system }) => system.shutdown());
      await expect
        .poll(() => caller.run(({ events }) => events.filter(({ type }) => type === 'peer-down')))
        .toMatchObject([{ node: 'host', reason: 'left' }]);
    });

    it('agree on ids, outboxes, jobs and deletion', async () => {
      const { caller, host } = await start(await newStores());
      const [[sender], [target]] = await Promise.all([keysOn(caller, 1), keysOn(host, 1)]);
      await host.run(
        ({ system, Log }, key) => system.entity(Log, key).ask('add', 'first', { id: 'first' }),
        target,
      );
      const found = await caller.run(
        async ({ system, Log, fanIn, fanOut, kept }, [sender, target]) => {
          const log = await system.lookup(Log, target, { node: 'host' });
          const add = (item, id) => log.ask('add', item, { id }).catch(({ code }) => code);
          const numbered = { sender: 'till', seq: 1 };
          const replies = [await add('first', 'first'), await add('other', 'first')];
          replies.push(await add('second', numbered), await add('second', numbered));
          const pool = await system.pool(Log, { size: 1, place: 'here' });
          for (const inputs of [['job 1'], ['job 1', 'job 2']]) {
            await fanIn(fanOut(pool, 'echo', inputs), log, 'add', { job: 'j' });
          }
          await system.entity(Log, sender).ask('pass', { to: log, items: ['sent 1', 'sent 2'] });
          kept.log = log;
          return { replies, outcome: await log.outcome(numbered) };
        },
        [sender, target],
      );
      expect(found).toEqual({
        replies: [1, 'ID_CONFLICT', 2, 2],
        outcome: { status: 'done', reply: 2 },
      });
      await expect
        .poll(() => itemsOf(host, target))
        .toEqual(['first', 'second', 'job 1', 'job 2', 'sent 1', 'sent 2']);
      await caller.run(({ kept }) => kept.log.delete());
      expect(await itemsOf(host, target)).toEqual([]);
    });
  });

  it('keep a cluster’s calls whole and in order while the host hands over its entities', async () => {
    const schema = await newSchema(postgres);
    const { caller, host } = await start(schema);
    const keys = await keysOn(host, 4);
    await caller.run(({ system, Log, kept }, keys) => {
      kept.counts = Promise.all(
        keys.map(async (key) => {
          let count = 0;
          while (!kept.isOver) count = await system.entity(Log, key).ask('add', count);
          return count;
        }),
      );
    }, keys);
    await expect.poll(async () => (await itemsOf(host, keys[0])).length).toBeGreaterThan(10);
    await host.run(({ system }) => system.shutdown());
    await schema.join(caller);
    const counts = await caller.run(({ kept }) => Object.assign(kept, { isOver: true }).counts);
    expect(await Promise.all(keys.map((key) => itemsOf(caller, key)))).toEqual(counts.map(upTo));
  });

  it('carry on a cluster’s mail, calls and failures when the host is killed', async () => {
    const schema = await newSchema(postgres);
    const { caller, host } = await start(schema, true);
    const [[witness], [key, idle]] = await Promise.all([keysOn(caller, 1), keysOn(host, 2)]);
    await caller.run(
      async ({ system, Log, kept }, keys) => {
        const [witness, log, idle] = keys.map((key) => system.entity(Log, key));
        log.tell('addUnlessFaulty', 'failed');
        await log.ask('add', 'done', { id: 'done' });
        for (const each of [log, idle]) each.tell('stall');
        kept.asked = log.ask('add', 'asked');
        await log.send('add', 'sent');
        await idle.send('pass', { to: witness, items: ['mail'] });
      },
      [witness, key, idle],
    );
    await host.kill();
    await schema.expire(host);

    await expect.poll(() => itemsOf(caller, witness)).toEqual(['mail']);
    const replies = await caller.run(async ({ system, Log, kept }, key) => {
      const log = system.entity(Log, key);
      const replies = [await log.ask('add', 'done', { id: 'done' }), await kept.asked];
      for await (const failure of system.failures(log)) await failure.resend();
      return replies;
    }, key);
    expect(replies).toEqual([1, 2]);
    expect(await itemsOf(caller, key)).toEqual(['done', 'asked', 'sent', 'failed']);
  });
});
