import { readdirSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { faultyProxy } from '../support/faulty-proxy.ts';
import { usePostgres } from '../support/postgres.ts';
import { EVERY_KIND, itemsOf, keysOn, type Setup, startNode } from './nodes.ts';
import type { Version } from './project.ts';
import { newFileStores, newSchema } from './stores.ts';

const postgres = usePostgres();
const HOUR = 3_600_000;

describe.each([
  { kind: 'a file store', newStores: async () => newFileStores() },
  { kind: 'a PostgreSQL schema', newStores: () => newSchema(postgres) },
])('$kind that the released version was killed on', ({ newStores }) => {
  /**
   * The released `shop` writes, and `depot` holds the witness to which its actors send. Each has a
   * proxy for an address, so that it can restart under the same one.
   */
  async function releasedNodes() {
    const stores = await newStores();
    const proxies = { shop: await faultyProxy(), depot: await faultyProxy() };
    async function startBoth(version: Version, setup: Partial<Setup> = {}) {
      const [shop, depot] = await Promise.all(
        Object.entries(proxies).map(async ([name, { url, retarget }]) => {
          const node = await startNode(version, { name, url, ...stores.storeOf(name), ...setup });
          retarget(node.url);
          return node;
        }),
      );
      await stores.join(shop, depot);
      return { shop, depot };
    }
    let nodes = await startBoth('released', { isFaulty: true });
    const [keys, [witness]] = await Promise.all([keysOn(nodes.shop, 3), keysOn(nodes.depot, 1)]);
    await nodes.depot.run(
      ({ system, Log }, key) => system.entity(Log, key).ask('put', []),
      witness,
    );
    await nodes.shop.run(async ({ system, Log, kept }, key) => {
      kept.witness = await system.lookup(Log, key, { node: 'depot' });
    }, witness);
    return {
      ...nodes,
      keys,
      directory: (stores.storeOf('shop') as Partial<Setup>).directory,
      witnessed: () => itemsOf(nodes.depot, witness),
      /** Kills both nodes, and gives the `shop` that today's version starts on what they left. */
      async upgrade(setup?: Partial<Setup>) {
        await nodes.shop.run(({ system }) => system.sync());
        await Promise.all([nodes.shop.kill(), nodes.depot.kill()]);
        nodes = await startBoth('current', setup);
        return nodes.shop;
      },
    };
  }

  it('keeps state and tables, and not what was deleted', async () => {
    const { shop, directory, upgrade } = await releasedNodes();
    const rows = new Map<unknown, unknown>([
      ['every kind', EVERY_KIND],
      ...[1, '1', 1n, 0.5, true, null, 'long '.repeat(100)].map((key) => [key, [key]] as const),
      // More than a file store replays at a start, so that it writes an index.
      ...Array.from({ length: 20 }, (_, n) => [`${n} MiB`, `${n % 10}`.repeat(2 ** 20)] as const),
    ]);
    const keys = [
      '語😀/\ud800',
      'long '.repeat(60),
      ...Array.from({ length: 300 }, (_, n) => `${n}`),
    ];
    await shop.run(
      async ({ system, Log, WorkerLog, recoverable }, { rows, keys, value }) => {
        await Promise.all(keys.map((key) => system.entity(Log, key).ask('add', key)));
        await system.entity(WorkerLog, 'far').ask('add', value);
        await system.spawn(Log, { name: 'spawned', args: 'first args', mailbox: recoverable() });
        await system.entity(Log, 'deleted').ask('add', 'gone');
        await system.entity(Log, 'table').ask('put', [['erased', 0]]);
        for (const row of rows) await system.entity(Log, 'table').ask('put', [row]);
      },
      { rows, keys, value: EVERY_KIND },
    );
    if (directory) await expect.poll(() => readdirSync(directory).join()).toContain('index-');
    await shop.run(async ({ system, Log }) => {
      await system.entity(Log, 'table').ask('erase', 'erased');
      await system.entity(Log, 'deleted').delete();
    });

    const found = await (await upgrade()).run(
      async ({ system, Log, WorkerLog, recoverable }, keys) => {
        const again = { name: 'spawned', args: 'other args', mailbox: recoverable() };
        return {
          states: await Promise.all(keys.map((key) => system.entity(Log, key).ask('read'))),
          onWorker: await system.entity(WorkerLog, 'far').ask('read'),
          spawned: await (await system.spawn(Log, again)).ask('read'),
          deleted: await system.entity(Log, 'deleted').ask('read'),
          rows: await system.entity(Log, 'table').ask('rows'),
        };
      },
      keys,
    );
    expect(found).toStrictEqual({
      states: keys.map((key) => ({ start: key, items: [key] })),
      onWorker: { start: 'far', items: [EVERY_KIND] },
      spawned: { start: 'first args', items: [] },
      deleted: { start: 'deleted', items: [] },
      rows,
    });
  });

  it('delivers its mail and its outboxes unasked, once and in order', async () => {
    const { shop, depot, keys, witnessed, upgrade } = await releasedNodes();
    const send = ({ system, Log, kept }, [key, ...items]) =>
      system.entity(Log, key).ask('pass', { to: kept.witness, items });
    await shop.run(send, [keys[0], 'outbox 1']);
    await expect.poll(witnessed).toEqual(['outbox 1']);
    await depot.kill();
    await shop.run(send, [keys[0], 'outbox 2', 'outbox 3']);
    await shop.run(({ system, Log, kept }, key) => {
      const log = system.entity(Log, key);
      log.tell('stall');
      for (const n of [1, 2, 3]) log.tell('pass', { to: kept.witness, items: [`mail ${n}`] });
    }, keys[1]);

    await upgrade();
    await expect.poll(witnessed).toEqual(expect.arrayContaining(['mail 3', 'outbox 3']));
    const items: string[] = await witnessed();
    for (const kind of ['mail', 'outbox']) {
      const expected = [1, 2, 3].map((n) => `${kind} ${n}`);
      expect(items.filter((item) => item.startsWith(kind))).toEqual(expected);
    }
  });

  it('fires its timers when they are due, and knows them by their keys', async () => {
    const { shop, keys, witnessed, upgrade } = await releasedNodes();
    const timers = [
      { method: 'after', ms: HOUR, key: 'soon' },
      { method: 'every', ms: 1.5 * HOUR, key: 'repeated' },
      { method: 'after', ms: 4 * HOUR, key: 'cancelled' },
      { method: 'after', ms: 5 * HOUR, key: 'late' },
    ];
    await shop.run(
      async ({ system, Log, kept }, [key, timers]) => {
        const log = system.entity(Log, key);
        for (const timer of timers) await log.ask('schedule', { ...timer, to: kept.witness });
      },
      [keys[0], timers],
    );

    const upgraded = await upgrade({ clockAheadMs: 2 * HOUR });
    await expect.poll(witnessed).toEqual(['soon', 'repeated']);
    await upgraded.run(
      ({ system, Log }, key) => system.entity(Log, key).ask('cancel', 'cancelled'),
      keys[0],
    );
    await upgrade({ clockAheadMs: 6 * HOUR });
    await expect.poll(witnessed).toEqual(['soon', 'repeated', 'repeated', 'late']);
  });

  it('remembers ids, with their replies and errors', async () => {
    const { shop, keys, upgrade } = await releasedNodes();
    await shop.run(async ({ system, Log }, key) => {
      const log = system.entity(Log, key);
      await log.ask('add', { n: 1 }, { id: 'done' });
      await log.ask('add', { n: 2 }, { id: { sender: 'till', seq: 1 } });
      await log.ask('addUnlessFaulty', 'never', { id: 'failed' }).catch(() => {});
      log.tell('stall');
      await log.send('add', { n: 3 }, { id: 'queued' });
    }, keys[0]);

    const found = await (await upgrade()).run(async ({ system, Log }, key) => {
      const log = system.entity(Log, key);
      const ask = (name, payload, id) => log.ask(name, payload, { id }).catch(({ code }) => code);
      return {
        done: await ask('add', { n: 1 }, 'done'),
        numbered: await ask('add', { n: 2 }, { sender: 'till', seq: 1 }),
        queued: await ask('add', { n: 3 }, 'queued'),
        failed: await ask('addUnlessFaulty', 'never', 'failed'),
        other: await ask('add', { n: 9 }, 'done'),
        gap: await ask('add', { n: 9 }, { sender: 'till', seq: 3 }),
        next: await ask('add', { n: 4 }, { sender: 'till', seq: 2 }),
        outcome: await log.outcome('done'),
        items: (await log.ask('read')).items,
      };
    }, keys[0]);
    expect(found).toEqual({
      done: 1,
      numbered: 2,
      queued: 3,
      failed: 'FAULTY',
      other: 'ID_CONFLICT',
      gap: 'SEQUENCE_GAP',
      next: 4,
      outcome: { status: 'done', reply: 1 },
      items: [1, 2, 3, 4].map((n) => ({ n })),
    });
  });

  it('lists its failures, which can be resent and discarded', async () => {
    const { shop, keys, upgrade } = await releasedNodes();
    const list = async ({ system, kept }) => {
      kept.failures = [];
      for await (const failure of system.failures()) kept.failures.push(failure);
      kept.failures.sort((a, b) => a.payload.localeCompare(b.payload));
      return kept.failures.map(({ address, messageId, name, payload, failedAt, error }) => {
        const thrown = [error instanceof RangeError, error.message, error.code];
        return { address, messageId, name, payload, failedAt, thrown };
      });
    };
    await shop.run(async ({ system, Log }, key) => {
      const log = system.entity(Log, key);
      for (const item of ['resent', 'discarded']) log.tell('addUnlessFaulty', item);
      await log.ask('add', 'first');
    }, keys[0]);
    const before = await shop.run(list);
    expect(before).toMatchObject([
      { payload: 'discarded' },
      { payload: 'resent', thrown: [true, 'refused resent', 'FAULTY'] },
    ]);

    const upgraded = await upgrade();
    expect(await upgraded.run(list)).toEqual(before);
    const settle = ({ kept: { failures } }) =>
      Promise.all([failures[0].discard(), failures[1].resend()]);
    expect(await upgraded.run(settle)).toEqual([true, true]);
    expect(await itemsOf(upgraded, keys[0])).toEqual(['first', 'resent']);
    expect(await upgraded.run(list)).toEqual([]);
  });

  it('resumes a job, and merges no input twice', async () => {
    const { shop, keys, upgrade } = await releasedNodes();
    /** Unless it `ends`, the source then waits for ever. */
    const count = async ({ system, Log, fanIn, fanOut }, { key, inputs, ends }) => {
      const pool = await system.pool(Log, { size: 1, place: 'here' });
      const source = (async function* () {
        yield* inputs;
        if (!ends) await new Promise(() => {});
      })();
      const job = fanIn(fanOut(pool, 'echo', source), system.entity(Log, key), 'add', { job: 'j' });
      if (ends) await job;
    };
    await shop.run(count, { key: keys[0], inputs: [1, 2, 3], ends: false });
    await expect.poll(() => itemsOf(shop, keys[0])).toEqual([1, 2, 3]);

    const upgraded = await upgrade();
    await upgraded.run(count, { key: keys[0], inputs: [1, 2, 3, 4, 5], ends: true });
    expect(await itemsOf(upgraded, keys[0])).toEqual([1, 2, 3, 4, 5]);
  });

  it('keeps refs, in state and as keys', async () => {
    const { shop, keys, upgrade } = await releasedNodes();
    await shop.run(async ({ system, Log, recoverable, kept }, [holder, other]) => {
      const refs = [
        system.entity(Log, other),
        await system.spawn(Log, { name: 'spawned', args: 'spawned', mailbox: recoverable() }),
        kept.witness,
        await system.spawn(Log),
      ];
      await system.entity(Log, holder).ask('add', refs);
      await system.entity(Log, holder).ask('put', [[refs[0], 'by ref']]);
    }, keys);

    const found = await (await upgrade()).run(async ({ system, Log }, [holder, other]) => {
      const [refs] = (await system.entity(Log, holder).ask('read')).items;
      const startOf = (ref) =>
        ref.ask('read').then(
          ({ start }) => start,
          ({ code }) => code,
        );
      // Were this taken for another key, the table would have two rows.
      await system.entity(Log, holder).ask('put', [[system.entity(Log, other), 'again']]);
      const rows = await system.entity(Log, holder).ask('rows');
      return {
        starts: await Promise.all(refs.map(startOf)),
        rows: [...rows].map(([ref, value]) => [ref.address, value]),
      };
    }, keys);
    expect(found).toEqual({
      starts: [keys[1], 'spawned', expect.stringMatching(/^depot /), 'ACTOR_STOPPED'],
      rows: [[`Log/${keys[1]}`, 'again']],
    });
  });
});
