import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { inspect } from 'node:util';
import pg from 'pg';
import { createSystem, fileStore, recoverable } from 'postlane';
import { copyToPostgres, postgresStore } from 'postlane/postgres';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { databaseProxy, usePostgres } from '../../support/postgres.ts';
import * as fixtures from './actors.js';
import { newCluster, startHere as start } from './processes.ts';

const { Log, WorkerLog, Caller, Watcher } = fixtures as Record<string, any>;
const postgres = usePostgres();
const failureOf = (work: Promise<unknown>): Promise<any> => work.catch((error) => error);
const upTo = (count: number) => Array.from({ length: count }, (_, i) => i);

async function setUp() {
  const cluster = await newCluster(postgres);
  return { cluster, store: cluster.store() };
}

describe('one process', () => {
  it('keeps its entities, with any key, and leaves its shards free at shutdown', async () => {
    const { store } = await setUp();
    const keys = [
      `'"; DROP TABLE entries; --\\`,
      'a\0b',
      '\ud800',
      '\udc00',
      '😀',
      'x'.repeat(9000),
    ];
    const first = await start(store);
    for (const key of keys) await first.entity(Log, key).ask('add', key, { id: key.slice(0, 99) });
    await first.shutdown();
    const second = await start(store);
    for (const key of keys) {
      const log = second.entity(Log, key);
      expect(await log.ask('add', key, { id: key.slice(0, 99) })).toBe(1);
      expect(await log.ask('read')).toEqual({ key, items: [key] });
    }
  });

  it('has the schema to itself', async () => {
    const { store } = await setUp();
    await start(store);
    const refusals = await Promise.all([failureOf(start(store)), failureOf(start(store, 'a'))]);
    expect(refusals.map(({ code }) => code)).toEqual(['STORE_LOCKED', 'STORE_LOCKED']);
  });

  it('needs no more than a schema of its own', async () => {
    const query = await postgres.session();
    await query(`CREATE ROLE bank LOGIN PASSWORD 'p@ss/word'; CREATE SCHEMA AUTHORIZATION bank`);
    const url = Object.assign(new URL(postgres.url), { username: 'bank', password: 'p@ss/word' });
    await expect(start(postgresStore(url.href))).rejects.toThrow(/schema of its own/);
    const system = await start(postgresStore(url.href, { schema: 'bank' }));
    expect(await system.entity(Log, 'a').ask('add', 1)).toBe(1);
  });

  it('times calls out, and still shuts down, while the database is silent', {
    tags: ['long'],
  }, async () => {
    const proxy = await databaseProxy(postgres.url);
    const options = { schema: postgres.newSchema(), timeoutMs: 1000 };
    const store = postgresStore(proxy.url, options);
    // On a busy machine a start can miss so short a deadline.
    const system = await vi.waitFor(() => createSystem({ logger: false, store }), 30_000);
    const log: any = system.entity(Log, 'a');
    await log.ask('add', 1);
    proxy.isSilent = true;
    const [hasty, patient] = [{ timeoutMs: 50 }, {}].map((call) =>
      failureOf(log.ask('add', 2, call)),
    );
    expect(await hasty).toMatchObject({ code: 'ASK_TIMEOUT', delivery: 'unknown' });
    await expect(system.shutdown({ timeoutMs: 50 })).rejects.toMatchObject({
      code: 'STORE_FAILED',
    });
    expect(await patient).toMatchObject({ code: 'SYSTEM_STOPPED', delivery: 'unknown' });
  });

  it('fails its calls and gives up its shards when the store cannot go on', async () => {
    const { store, cluster } = await setUp();
    const system = await start(store);
    await cluster.query('ALTER TABLE entries ADD CONSTRAINT broken CHECK (false)');
    const add = () => failureOf(system.entity(Log, 'a').ask('add', 1));
    expect(await add()).toMatchObject({ code: 'STORE_FAILED', delivery: 'unknown' });
    expect(await add()).toMatchObject({ code: 'STORE_FAILED', delivery: 'not-sent' });
    await expect
      .poll(() => cluster.query('SELECT FROM shards WHERE owner IS NOT NULL'))
      .toEqual([]);
  });

  it('works on a pool whose password is a function, and says what that costs', async () => {
    const { hostname: host, port, password } = new URL(postgres.url);
    const pool = new pg.Pool({ host, port: +port, user: 'postgres', password: () => password });
    onTestFinished(() => pool.end());
    const system = await start(postgresStore(pool, { schema: postgres.newSchema() }));
    expect(await system.entity(Log, 'a').ask('add', 1)).toBe(1);
    expect(system.logs.join()).toContain('renewed on the main thread');
    await system.shutdown();
  });
});

describe('several nodes', () => {
  it('reach each entity from any node and thread, with no call to connect', async () => {
    const { store, cluster } = await setUp();
    const nodes = await Promise.all(['a', 'b', 'c'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b', 'c');
    const caller = await nodes[0].spawn(Caller, { place: 'worker' });
    for (const key of upTo(12).map(String)) {
      const [a, b, c] = nodes.map((node) => node.entity(Log, key));
      expect(await a.ask('add', 'a', { id: 'once' })).toBe(1);
      expect(await b.ask('add', 'a', { id: 'once' })).toBe(1);
      await c.send('add', 'c');
      expect(await caller.ask('add', { to: a, item: 'worker' })).toBe(3);
      expect(await c.outcome('once')).toEqual({ status: 'done', reply: 1 });
      await expect(b.ask('fail')).rejects.toThrow(RangeError);
      await expect(b.ask('add', 'other', { id: 'once' })).rejects.toMatchObject({
        code: 'ID_CONFLICT',
      });
      await b.stop();
      expect((await c.ask('read')).items).toEqual(['a', 'c', 'worker']);
      await c.delete();
      expect((await a.ask('read')).items).toEqual([]);
    }
  });

  it('share one actor for each name spawned with recoverable()', async () => {
    const { store, cluster } = await setUp();
    const [a, b] = await Promise.all(['a', 'b'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b');
    for (const name of upTo(6).map(String)) {
      expect(await b.lookup(Log, name)).toBeUndefined();
      const log = await a.spawn(Log, { name, args: 'given', mailbox: recoverable() });
      await log.ask('add', name);
      expect(await (await b.lookup(Log, name)).ask('read')).toEqual({
        key: 'given',
        items: [name],
      });
    }
  });

  it('keep calls whole and in order while nodes join and leave, long before leases end', {
    tags: ['long'],
  }, async () => {
    const { store, cluster } = await setUp();
    const a = await start(store, 'a');
    let isOpen = true;
    const clients = upTo(12).map(async (key) => {
      const [log, relay, relayed] = ['log', 'relay', 'relayed'].map((kind) =>
        a.entity(key % 4 ? Log : WorkerLog, kind + key),
      );
      let count = 0;
      for (; isOpen; count += 3) {
        log.tell('add', count);
        relay.tell('pass', { to: relayed, items: [count, count + 1, count + 2] });
        const calls = [log.send('add', count + 1), log.ask('add', count + 2), log.ask('read')];
        const [, place, { items }] = await Promise.all(calls);
        expect([place, items.length]).toEqual([count + 3, count + 3]);
      }
      expect((await log.ask('read')).items).toEqual(upTo(count));
      await expect.poll(async () => (await relayed.ask('read')).items).toEqual(upTo(count));
    });
    const moves = async () => {
      const [b, c] = await Promise.all(['b', 'c'].map((name) => start(store, name)));
      await cluster.balanced('a', 'b', 'c');
      await b.shutdown();
      await cluster.balanced('a', 'c');
      await c.shutdown();
      await cluster.balanced('a');
      isOpen = false;
    };
    await Promise.all([moves(), ...clients]);
  });

  it('pass refs to ordinary actors in messages and replies', async () => {
    const { store, cluster } = await setUp();
    const [a, b] = await Promise.all(['a', 'b'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b');
    const [{ $ref }] = await cluster.logsOn('b');
    const [entity, plain] = [a.entity(Log, $ref[1]), await a.spawn(Log)];
    await entity.ask('add', plain);
    await entity.ask('announce', 'news');
    expect((await entity.ask('read')).items[0]).toBe(plain);
    await expect.poll(async () => (await plain.ask('read')).items).toEqual(['news']);
    expect(b.logs.join()).not.toContain('A link has ended');
  });

  it('keep a stored ref to an ordinary actor good when its holder moves to another process', {
    tags: ['long'],
  }, async () => {
    const { store, cluster } = await setUp();
    const a = await start(store, 'a');
    const plain = await a.spawn(Log);
    const entities = upTo(12).map((key) => a.entity(key % 2 ? Log : WorkerLog, `key ${key}`));
    const add = () => Promise.all(entities.map((each) => each.ask('add', plain, { id: 'once' })));
    await add();
    await cluster.start('b');
    await cluster.balanced('a', 'b');
    const places = await Promise.all(entities.map((entity) => entity.ask('where')));
    expect(new Set(places)).toEqual(new Set([undefined, 'b']));
    expect(await add()).toEqual(entities.map(() => 1));
    for (const entity of entities) await entity.ask('announce', 'news');
    await expect.poll(async () => (await plain.ask('read')).items).toHaveLength(12);
    for (const entity of entities) expect((await entity.ask('read')).items[0]).toBe(plain);
    expect(a.logs.join()).not.toContain('A link has ended');
  });

  it('know a repeat that holds a ref, whichever node sends it and whichever owns the actor', async () => {
    const { store, cluster } = await setUp();
    const [a, b] = await Promise.all(['a', 'b'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b');
    const [{ $ref }] = await cluster.logsOn('a');
    const plain = await a.spawn(Log, { name: 'plain' });
    const far = await b.lookup(Log, 'plain', { node: 'a' });
    expect(await b.entity(Log, $ref[1]).ask('add', far, { id: 'once' })).toBe(1);
    expect(await a.entity(Log, $ref[1]).ask('add', plain, { id: 'once' })).toBe(1);
    await a.shutdown();
    expect(await b.entity(Log, $ref[1]).ask('add', far, { id: 'once' })).toBe(1);
  });

  it('store every tell before sync resolves, and keep no receipt of a call that is over', async () => {
    const { store, cluster } = await setUp();
    const [a] = await Promise.all(['a', 'b'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b');
    const logs = (await cluster.logsOn('b', 5)).map(({ $ref }) => a.entity(Log, $ref[1]));
    for (const log of logs) log.tell('add', 'told');
    await a.sync();
    expect(await cluster.query(`SELECT FROM entries WHERE value LIKE '%told%'`)).toHaveLength(5);
    for (const item of upTo(30)) await logs[0].ask('add', item);
    expect(await cluster.query('SELECT FROM entries WHERE get_byte(id, 0) = 128')).toHaveLength(1);
  });

  it('lose no tell when all shut down together', { tags: ['long'] }, async () => {
    const { store, cluster } = await setUp();
    const nodes = await Promise.all(['a', 'b', 'c'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b', 'c');
    const keys = upTo(20).map(String);
    for (const node of nodes) {
      for (const key of keys) node.entity(Log, key).tell('add', key);
      await node.spawn(Caller, { args: node.entity(Log, 'farewells') });
    }
    const reports = await Promise.all(nodes.map((node) => node.shutdown()));
    expect(reports).toEqual(nodes.map(() => ({ unfinished: [] })));
    const next = await start(store);
    const logs = await Promise.all(keys.map((key) => next.entity(Log, key).ask('read')));
    expect(logs).toEqual(keys.map((key) => ({ key, items: [key, key, key] })));
    expect((await next.entity(Log, 'farewells').ask('read')).items).toHaveLength(3);
  });

  it('tell a node outside the cluster that it cannot have their entities', async () => {
    const a = await start((await setUp()).store, 'a');
    await a.entity(Log, 'key').ask('add', 1);
    for (const store of [undefined, fileStore(temporaryDirectory())]) {
      const outsider = await start(store, store ? 'stored' : 'without');
      await outsider.connect(a.url);
      await expect(outsider.lookup(Log, 'key', { node: 'a' })).rejects.toThrow(/only its members/);
    }
  });

  it('have refs that refuse calls outside the cluster, and work again when they return', {
    tags: ['long'],
  }, async () => {
    const a = await start((await setUp()).store, 'a');
    const entity = a.entity(Log, 'key');
    const holder = await a.spawn(Log, { name: 'holder', place: 'worker' });
    await holder.ask('add', entity);
    const stores = [undefined, fileStore(temporaryDirectory()), (await setUp()).store];
    for (const [index, store] of stores.entries()) {
      const outsider = await start(store, `outsider ${index}`);
      const far = await outsider.lookup(Log, 'holder', { node: await outsider.connect(a.url) });
      const [ref] = (await far.ask('read')).items;
      const refusal = { code: 'NOT_ALLOWED', message: expect.stringMatching(/only its members/) };
      expect(() => ref.tell('add', 1)).toThrow(expect.objectContaining(refusal));
      const calls = [ref.ask('read'), ref.send('add', 1, { id: 'x' }), ref.outcome('x')];
      const errors = await Promise.all([...calls, ref.stop(), ref.delete()].map(failureOf));
      expect(errors).toMatchObject(errors.map(() => refusal));
      await far.ask('pass', { to: ref, items: [index] });
      if (store === undefined) continue;
      const own = outsider.entity(Log, 'key');
      expect((await own.ask('read')).items).toEqual([]);
      await far.ask('add', own);
      const arrived = (await holder.ask('read')).items.at(-1);
      await expect(arrived.ask('read')).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
    }
    await expect.poll(async () => (await entity.ask('read')).items).toEqual([0, 1, 2]);
  });

  it('pass an entity’s ref between their ordinary actors', { tags: ['long'] }, async () => {
    const { store, cluster } = await setUp();
    const [a, b] = await Promise.all(['a', 'b'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b');
    await b.spawn(Caller, { name: 'caller', place: 'worker' });
    const caller = await a.lookup(Caller, 'caller', { node: await a.connect(b.url) });
    expect(await caller.ask('add', { to: a.entity(Log, 'key'), item: 1 })).toBe(1);
  });

  it('forget a watch after an unwatch, whichever node owns the entity, and keep the others', async () => {
    const { store, cluster } = await setUp();
    const nodes = await Promise.all(['a', 'b'].map((name) => start(store, name)));
    await cluster.balanced('a', 'b');
    const [a, b] = nodes;
    const keys = [...(await cluster.logsOn('a')), ...(await cluster.logsOn('b'))].map(
      ({ $ref }) => $ref[1],
    );
    const held = () =>
      nodes.map((node) => {
        const { watches } = node.constructor.stateOf(node).persistence.coordinator.tracker.watchers;
        return [...watches.values()].flat().length;
      });
    const [fickle, faithful] = await Promise.all(nodes.map((node) => node.spawn(Watcher)));
    for (const key of keys) {
      await fickle.ask('watch', a.entity(Log, key));
      await faithful.ask('watch', b.entity(Log, key));
    }
    await expect.poll(held).toEqual([2, 2]);
    for (const key of keys) await fickle.ask('unwatch', a.entity(Log, key));
    await expect.poll(held).toEqual([1, 1]);
    for (const key of keys) await a.entity(Log, key).stop();
    await expect.poll(() => faithful.ask('read')).toEqual(['stopped', 'stopped']);
    expect([await fickle.ask('read'), held()]).toEqual([[], [0, 0]]);
  });

  it('refuse a name that is in use, and a node that cannot be reached', async () => {
    const { store } = await setUp();
    await start(store, 'a');
    expect(await failureOf(start(store, 'a'))).toMatchObject({ code: 'NAME_TAKEN' });
    await expect(start(store, 'b', { listen: undefined })).rejects.toThrow(/node\.listen/);
  });
});

describe('an error at start', () => {
  const PASSWORD = 'hunter2-is-secret';
  async function errorFor(change: (url: URL) => void, options = {}) {
    const url = new URL(postgres.url);
    url.password = PASSWORD;
    change(url);
    const store = postgresStore(url.href, options);
    const error = await failureOf(start(store));
    expect(inspect([error, store], { depth: 9, showHidden: true })).not.toContain(url.password);
    return `${error.code} ${error.message}`;
  }

  it('names a wrong password or database, and not the password', async () => {
    expect(await errorFor(() => {})).toMatch(/STORE_FAILED.*authentication failed.*Check the user/);
    const missing = await errorFor((url) => {
      url.password = new URL(postgres.url).password;
      url.pathname = '/missing';
    });
    expect(missing).toMatch(/STORE_FAILED.*does not exist.*Create the database/);
  });

  it.each([
    ['hangs up', (socket: any) => socket.destroy(), /terminated|ECONNRESET|EPIPE/],
    ['says nothing', (socket: any) => socket.on('error', () => {}).resume(), /no answer|timeout/],
  ])('names a server that %s, and not the password', async (_, serve, reason) => {
    const server = createServer(serve).listen(0, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    const port = String((server.address() as AddressInfo).port);
    const text = await errorFor((url) => Object.assign(url, { port }), { timeoutMs: 200 });
    expect(text).toMatch(new RegExp(`STORE_FAILED.*127.0.0.1:${port}.*running and reachable`));
    expect(text).toMatch(reason);
  });

  it('names a server that is down, as do the logs of a running node', async () => {
    const system = await start(postgresStore(postgres.url, { schema: postgres.newSchema() }));
    await postgres.order('stop');
    const asked = system.entity(Log, 'a').ask('add', 1);
    const text = await errorFor(() => {}).finally(() => postgres.order('start'));
    expect(text).toMatch(/STORE_FAILED.*ECONNREFUSED.*running and reachable/);
    expect(await asked).toBe(1);
    expect(system.logs.join()).toMatch(/cannot be reached.*answers again/s);
    expect(system.logs.join()).not.toContain(new URL(postgres.url).password);
  });

  it.each([
    [`postgres://user:1/${PASSWORD}@127.0.0.1/db`, {}, /percent-encoded/],
    [`mysql://user:${PASSWORD}@127.0.0.1/db`, {}, /pg\.Pool, or a URL/],
    [{ password: PASSWORD }, {}, /type object/],
    [undefined, {}, /type undefined/],
    ['postgres://', { schema: 'x'.repeat(64) }, /schema must be/],
    ['postgres://', { lease: 1 }, /unknown option 'lease'/],
  ])('explains bad arguments: %j %j', (database, options, expected) => {
    const make = () => postgresStore(database as any, options);
    expect(make).toThrow(expected);
    expect(make).not.toThrow(PASSWORD);
  });
});

describe('copyToPostgres', () => {
  async function filled() {
    const directory = temporaryDirectory();
    const system = await start(fileStore(directory));
    for (const key of upTo(20)) await system.entity(Log, `${key}`).ask('add', key, { id: 'first' });
    const request = { node: undefined, to: system.entity(Log, '0') };
    await system.entity(Log, 'clock').ask('watchFor', request);
    return { directory, system };
  }

  it('moves state, ids, refs and timers from a file store into a cluster', {
    tags: ['long'],
  }, async () => {
    const { directory, system } = await filled();
    const { store, cluster } = await setUp();
    const copy = () => copyToPostgres(directory, postgres.url, { schema: cluster.schema });
    await expect(copy()).rejects.toMatchObject({ code: 'STORE_LOCKED' });
    await system.shutdown();
    expect((await copy()).values).toBeGreaterThan(40);
    await expect(copy()).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
    await cluster.start('a');
    const b = await start(store, 'b');
    await cluster.balanced('a', 'b');
    for (const key of upTo(20).slice(1)) {
      const log = b.entity(Log, `${key}`);
      expect(await log.ask('add', key, { id: 'first' })).toBe(1);
      expect(await log.ask('add', 'next')).toBe(2);
    }
    await expect
      .poll(async () => (await b.entity(Log, '0').ask('read')).items)
      .toEqual([0, 'tick']);
  });

  it('keeps nodes off a copy that broke off, until it is made again', {
    tags: ['long'],
  }, async () => {
    const { directory, system } = await filled();
    await system.shutdown();
    const { store, cluster } = await setUp();
    await (await start(store)).shutdown();
    const copy = () => copyToPostgres(directory, postgres.url, { schema: cluster.schema });
    await cluster.query('ALTER TABLE entries ADD CONSTRAINT broken CHECK (false)');
    await expect(copy()).rejects.toMatchObject({ code: 'STORE_FAILED' });
    await cluster.query('ALTER TABLE entries DROP CONSTRAINT broken');
    await expect(start(store)).rejects.toThrow(/copyToPostgres/);
    await copy();
    expect((await (await start(store)).entity(Log, '7').ask('read')).items).toEqual([7]);
  });
});
