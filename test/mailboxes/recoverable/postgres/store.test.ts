import { inspect } from 'node:util';
import pg from 'pg';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Database } from '../../../../dist/mailboxes/recoverable/postgres/database.js';
import { shardOf } from '../../../../dist/mailboxes/recoverable/postgres/rows.js';
import { joinAsMember, takeWholeStore } from '../../../../dist/runtime/cluster/local-member.js';
import { settingsOf, sourceOf } from '../../../../dist/runtime/cluster/options.js';
import { mutant } from '../../../support/mutant.ts';
import { type CommitFault, databaseProxy, usePostgres } from '../../../support/postgres.ts';
import { storeContract } from '../../../support/store-contract.ts';
import { batchOf, type Change, modelOf, text } from '../../../support/store-model.ts';
import { formatTests } from './format.ts';

const postgres = usePostgres();

async function open(options = {}, source: unknown = postgres.pool, take = takeWholeStore) {
  const settings = settingsOf('test', { schema: postgres.newSchema(), ...options });
  const { store, database, renewer } = await take(sourceOf('test', source), settings);
  onTestFinished(() => store.close());
  return { store, database, renewer, settings, schema: settings.schema };
}

const put = (value: string, owner = 'a') => batchOf(['put', owner, 0, 0, value]);
const takeOver = (owner: string) =>
  `UPDATE shards SET epoch = epoch + 1, owner = gen_random_uuid() WHERE shard = ${shardOf(owner)}`;
const WAITING = `SELECT FROM pg_locks WHERE NOT granted`;

storeContract('the PostgreSQL store', {
  largeBytes: 3 * 2 ** 20,
  create() {
    const schema = postgres.newSchema();
    return async () => (await open({ schema })).store as any;
  },
});

formatTests(postgres, open);

describe('the schema', () => {
  it('is created once by nodes that start together', async () => {
    const settings = settingsOf('test', { schema: postgres.newSchema() });
    const joined = await Promise.all(
      [...'abcdef'].map((name) =>
        joinAsMember(postgres.pool, settings, { name, url: `ws://${name}` }),
      ),
    );
    const { members, leases } = await joined[0].membership.survey();
    await Promise.all(joined.map(({ store }) => store.close()));
    expect([members.length, leases.length]).toEqual([6, 128]);
  });

  it('may have any name', async () => {
    const schema = `A "b", $$ '; DROP TABLE x; --\\ é😀`;
    const { store } = await open({ schema });
    await store.commit(put('kept'));
    const query = await postgres.session(schema);
    expect(await query('SELECT current_schema(), value FROM entries')).toEqual([
      { current_schema: schema, value: Buffer.from('kept') },
    ]);
  });

  it('is refused, and left alone, when it is newer', async () => {
    const { store, schema } = await open();
    await store.close();
    const query = await postgres.session(schema);
    await query('UPDATE postlane_format SET version = 2');
    const error = await open({ schema }).catch((error) => error);
    expect(error.code).toBe('STORE_FORMAT');
    expect(error.message).toMatch(/format 2.*Upgrade/);
    expect(inspect(error)).not.toContain(new URL(postgres.url).password);
    expect(await query('SELECT FROM members')).toEqual([]);
  });

  it('is refused on a server that is too old', async () => {
    const proxy = await databaseProxy(postgres.url);
    const [real, old] = [`current_setting('server_version_num')`, `'120022'`];
    proxy.rewrite = (text) => text.replace(real, old.padEnd(real.length));
    await expect(open({}, proxy.url)).rejects.toThrow(/version 12\. Upgrade it to 13/);
  });

  it('does not take over tables that are somebody else’s', async () => {
    const query = await postgres.session('shop');
    await query('CREATE SCHEMA shop; CREATE TABLE members (name text)');
    await expect(open({ schema: 'shop' })).rejects.toThrow(/already exists.*schema of its own/);
  });

  it('keeps each owner in the shard that stored data has it in', () => {
    expect(['', 'Account/alice', 'Account/bob', '😀'].map(shardOf)).toEqual([95, 64, 27, 78]);
  });
});

describe('an application’s pool', () => {
  it('serves whatever its settings, keeps none of the store’s, and stays open', async () => {
    const options = '-c default_transaction_isolation=serializable -c synchronous_commit=off';
    const types = { getTypeParser: () => () => 'garbled' };
    const pool = new pg.Pool({ connectionString: postgres.url, max: 1, options, types });
    onTestFinished(() => pool.end());
    const settings = async () =>
      (
        await pool.query({
          text: `SELECT name, setting FROM pg_settings WHERE name !~ 'plpgsql'`,
          types: pg.types,
        })
      ).rows;
    const before = await settings();
    const { store } = await open({}, pool);
    await store.commit(put('x'));
    expect(text(await store.get('a', 0, 0))).toBe('x');
    await store.close();
    expect(await settings()).toEqual(before);
  });

  function newPool(options = {}, Pool = pg.Pool) {
    const pool = new Pool({ connectionString: postgres.url, max: 1, ...options });
    onTestFinished(() => (pool.ending ? undefined : pool.end()));
    return pool;
  }

  it('commits nothing inside a transaction that the application left open', async () => {
    const pool = newPool();
    const { store, schema } = await open({ leaseMs: 3_600_000 }, pool);
    await pool.query('BEGIN');
    await store.commit(put('x'));
    expect(await (await postgres.session(schema))('SELECT FROM entries')).toHaveLength(1);
  });

  it('keeps out of the application’s temporary tables', async () => {
    const pool = newPool();
    const { store, schema } = await open({}, pool);
    await pool.query(`CREATE TEMP TABLE entries (LIKE ${schema}.entries INCLUDING ALL)`);
    await store.commit(put('x'));
    expect(await (await postgres.session(schema))('SELECT FROM entries')).toHaveLength(1);
  });

  it('is not held to its query_timeout', async () => {
    const { database } = await open({}, newPool({ query_timeout: 1 }));
    expect(await database.run(['SELECT 1 FROM pg_sleep(0.02)'])).toEqual([[['1']]]);
  });

  it('keeps a connection that came too late to be used', async () => {
    const pool = newPool();
    const database = new Database(pool, { schema: 'public', timeoutMs: 1 });
    const client = await pool.connect();
    await expect(database.run(['SELECT'])).rejects.toThrow(/no answer/);
    client.release();
    const next = await pool.connect();
    next.release();
    expect(next === client).toBe(true);
  });

  it('needs no listener for a connection that breaks while it is idle', async () => {
    const pool = newPool({ application_name: 'idle' });
    const database = new Database(pool, { schema: 'public', timeoutMs: 30_000 });
    await database.run(['SELECT']);
    const query = await postgres.session();
    await query(
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'idle'`,
    );
    // An 'error' event that nobody hears is an uncaught exception, which fails the run.
    await expect.poll(() => pool.totalCount).toBe(0);
    database.close();
    expect(pool.listenerCount('error')).toBe(0);
  });

  it('fails the store, rather than have it wait, once it has been ended', async () => {
    const pool = newPool();
    const { store } = await open({}, pool);
    await pool.end();
    await expect(store.commit(put('x'))).rejects.toThrow(/shutdown\(\) before pool\.end/);
  });

  it('may be a subclass or a wrapper whose connect takes no callback', async () => {
    class Promising extends pg.Pool {
      connect = (): any => super.connect();
    }
    const inner = newPool();
    const wrapper = { totalCount: 0, connect: () => inner.connect() };
    for (const pool of [newPool({}, Promising), wrapper]) {
      const { store, renewer } = await open({}, pool);
      await store.commit(put('x'));
      expect([text(await store.get('a', 0, 0)), renewer.hasThread]).toEqual(['x', false]);
    }
  });

  it('may hand out clients that pass on a copy of each query', async () => {
    class Client extends pg.Client {
      query = (config: any): any => super.query({ ...config, types: undefined });
    }
    const { store } = await open({}, newPool({ Client }));
    await store.commit(put('x'));
    expect(text(await store.get('a', 0, 0))).toBe('x');
  });

  it('is refused if its clients give a query no connection, as native ones do', async () => {
    class Client extends pg.Client {
      query = (config: any): any => config.submit(this);
    }
    await expect(open({}, newPool({ Client }))).rejects.toThrow(/pg-native/);
  });
});

describe('reading', () => {
  it('makes one round trip of the reads that are asked for together', async () => {
    const { store } = await open();
    const owners = Array.from({ length: 3000 }, (_, i) => `owner ${i}`);
    await store.commit(batchOf(...owners.map((owner): Change => ['put', owner, 1, 0, owner])));
    const some = owners.slice(0, 500);
    const { reads } = store.counters;
    const [values, extents] = await Promise.all([
      Promise.all(some.map((owner) => store.get(owner, 1, 0))),
      Promise.all(some.map((owner) => store.extent(owner, 1))),
    ]);
    expect(values.map(text)).toEqual(some);
    expect(extents).toEqual(some.map(() => ({ count: 1, last: 0 })));
    expect(store.counters.reads).toBe(reads + 1);
    const listed: string[] = [];
    for await (const page of store.owners(1)) listed.push(...page);
    expect(listed.sort()).toEqual(owners.sort());
  });

  it('takes a limited number of bytes in a round trip, and cuts no page short', async () => {
    const { store, database, schema } = await open();
    const owners = Array.from({ length: 7 }, (_, i) => `owner ${i}`);
    const puts = owners.flatMap((owner) =>
      [0, 1].map((key): Change => ['put', owner, 0, key, owner]),
    );
    await store.commit(batchOf(...puts));
    const query = await postgres.session(schema);
    await query(`UPDATE entries SET value = value || convert_to(repeat('.', ${2 ** 20}), 'UTF8')`);
    const insist = vi.spyOn(database, 'insist');
    const [pages, missing, extent] = await Promise.all([
      Promise.all(owners.map((owner) => store.scan(owner, 0, { limit: 9, maxBytes: 2 ** 30 }))),
      store.get('nobody', 0, 0),
      store.extent(owners[6], 0),
    ]);
    const starts = pages.map((page) => page.map(({ value }) => text(value.subarray(0, 7))));
    expect(starts).toEqual(owners.map((owner) => [owner, owner]));
    expect([missing, extent.count]).toEqual([undefined, 2]);
    const mebibytes = insist.mock.settledResults.map(({ value }) =>
      Math.floor(value.flat(2).join().length / 2 ** 21),
    );
    expect(mebibytes).toEqual([8, 6]);
  });

  it('gives back a value whose base 64 spells NULL', async () => {
    const { store } = await open();
    const [batch, value] = [batchOf(), Buffer.from('null', 'base64')];
    batch.put('a', 0, 0, value);
    await store.commit(batch);
    expect(await store.get('a', 0, 0)).toEqual(value);
  });

  it('finds expired values gone, however many', async () => {
    const { store } = await open();
    const puts = Array.from({ length: 4500 }, (_, i): Change => ['put', 'a', 0, i, '', i + 1]);
    await store.commit(batchOf(...puts));
    await store.expire(4400);
    expect(await store.extent('a', 0)).toEqual({ count: 100, last: 4499 });
  });
});

describe('fencing', () => {
  it('refuses a commit and a confirmation once any shard has been taken', async () => {
    for (const act of [
      (store: any) => store.commit(put('late')),
      (store: any) => store.confirm(),
    ]) {
      const { store, schema } = await open({ leaseMs: 3_600_000 });
      const query = await postgres.session(schema);
      await store.confirm();
      await query(takeOver('another owner'));
      await expect(act(store)).rejects.toMatchObject({ code: 'STORE_FENCED' });
      expect(await query('SELECT FROM entries')).toEqual([]);
    }
  });

  it('refuses a commit that began while a takeover was under way', async () => {
    const { store, schema } = await open();
    const query = await postgres.session(schema);
    await query(`BEGIN; ${takeOver('a')}`);
    const commit = store.commit(put('late')).catch((error) => error);
    await expect.poll(() => query(WAITING)).toHaveLength(1);
    await query('COMMIT');
    expect(await commit).toMatchObject({ code: 'STORE_FENCED' });
    expect(await query('SELECT FROM entries')).toEqual([]);
  });

  async function takeOverDuringCommit(take = takeWholeStore) {
    const { store, schema } = await open({}, postgres.pool, take);
    const [blocker, rival] = [await postgres.session(schema), await postgres.session(schema)];
    await blocker('BEGIN; LOCK entries');
    const commit = store.commit(put('x'));
    await expect.poll(() => rival(WAITING)).toHaveLength(1);
    await rival(`SET lock_timeout = 200; UPDATE shards SET expires_at = expires_at + '1 s'`);
    const outcome = await rival(takeOver('a')).then(
      () => 'taken',
      () => 'held off',
    );
    await blocker('COMMIT');
    await commit;
    return outcome;
  }

  it('holds off a takeover, but not a renewer, until a commit is over', async () => {
    expect(await takeOverDuringCommit()).toBe('held off');
    const file = 'mailboxes/recoverable/postgres/schema.js';
    const unlocked = mutant({ file, find: '1] FOR KEY SHARE', replace: '1]' });
    const { takeWholeStore } = await unlocked.load('runtime/cluster/local-member.js');
    expect(await takeOverDuringCommit(takeWholeStore)).toBe('taken');
  });

  it('fences a writer whose acknowledged commits the database has lost', async () => {
    const { store, schema } = await open();
    await store.commit(put('1'));
    await store.commit(put('2'));
    await (await postgres.session(schema))('UPDATE writers SET batch = 1');
    await expect(store.commit(put('3'))).rejects.toMatchObject({ code: 'STORE_FENCED' });
  });
});

describe('leases', () => {
  it('are not taken by the first node back from an outage, until the others have had time', async () => {
    const settings = settingsOf('test', { schema: postgres.newSchema(), leaseMs: 3_600_000 });
    const member = async (name: string) => {
      const node = { name, url: `ws://${name}` };
      const { store, membership, renewer } = await joinAsMember(postgres.pool, settings, node);
      onTestFinished(() => store.close());
      await renewer.stop();
      return membership;
    };
    const [a, b] = [await member('a'), await member('b')];
    const claims = async () =>
      (await b.claim(128)).leases.filter(({ owner }) => owner === b.identity.id);
    const query = await postgres.session(settings.schema);
    await a.claim(128);
    expect(await claims()).toEqual([]);
    await query('UPDATE shards SET expires_at = now(); UPDATE members SET expires_at = now()');
    await b.renew();
    expect(await claims()).toEqual([]);
    await query(`UPDATE members SET steady_at = steady_at - interval '30 minutes'`);
    expect((await claims()).map(({ epoch }) => epoch)).toEqual(new Array(128).fill(2));
  });
});

describe('faults', () => {
  it.each<CommitFault>(['request', 'answer'])('commits once when the %s is lost', async (fault) => {
    const proxy = await databaseProxy(postgres.url);
    const { store, schema } = await open({}, proxy.url);
    const query = await postgres.session(schema);
    const faults = [fault, fault];
    proxy.onCommit = () => faults.pop();
    await query(`CREATE TABLE writes ();
      CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO writes DEFAULT VALUES; RETURN NULL; END';
      CREATE TRIGGER note AFTER INSERT OR UPDATE ON entries FOR EACH ROW EXECUTE FUNCTION note()`);
    await store.commit(put('x'));
    expect(proxy.dropped[fault!]).toBe(2);
    expect(await query('SELECT FROM writes')).toHaveLength(1);
  });

  it('commits a batch that takes several messages whole, and once', async () => {
    const proxy = await databaseProxy(postgres.url);
    const { store, schema } = await open({}, proxy.url);
    const query = await postgres.session(schema);
    await store.commit(put('old'));
    const large = 'x'.repeat(12 * 2 ** 20);
    const lengths = () => query('SELECT octet_length(value) AS n FROM entries ORDER BY 1');
    const faults: CommitFault[] = [undefined, 'request'];
    let halfway: Promise<unknown> | undefined;
    proxy.onCommit = () => {
      if (faults.length === 1) halfway = lengths();
      return faults.shift();
    };
    await store.commit(
      batchOf(['drop', 'a'], ['put', 'a', 0, 1, 'new!'], ['put', 'b', 0, 0, large]),
    );
    expect([await halfway, proxy.dropped.request]).toEqual([[{ n: 3 }], 1]);
    await store.commit(put('after'));
    expect(await lengths()).toEqual([{ n: 4 }, { n: 5 }, { n: large.length }]);
  });

  it('reports a commit that took effect as done, though its shards have gone since', async () => {
    const proxy = await databaseProxy(postgres.url);
    const { store, schema } = await open({}, proxy.url);
    const query = await postgres.session(schema);
    proxy.onCommit = () => 'answer';
    const commit = store.commit(put('x'));
    await expect.poll(() => query('SELECT FROM entries')).toHaveLength(1);
    await query(takeOver('a'));
    proxy.onCommit = undefined;
    await expect(commit).resolves.toBeUndefined();
  });

  it('gives up on a silent connection, and closes in time if it stays so', async () => {
    const proxy = await databaseProxy(postgres.url);
    const { store, settings } = await open({}, proxy.url);
    Object.assign(settings, { timeoutMs: 200 });
    proxy.isSilent = true;
    const commit = store.commit(put('x'));
    await expect.poll(() => proxy.swallowed).toBeGreaterThan(0);
    proxy.isSilent = false;
    await commit;
    proxy.isSilent = true;
    const doomed = store.commit(put('y')).catch((error) => error);
    await store.close();
    expect(await doomed).toMatchObject({ code: 'STORE_FAILED' });
  });

  it('survives a connection that is ended in the packet that says it is ready', async () => {
    const proxy = await databaseProxy(postgres.url);
    const { settings } = await open();
    const database = new Database({ connectionString: proxy.url }, settings);
    onTestFinished(() => database.close());
    proxy.dismissals = 1;
    // An 'error' event that nobody hears is an uncaught exception, which fails the run.
    expect(database.mayPass(await database.run(['SELECT']).catch((error) => error))).toBe(true);
    expect(await database.run(['SELECT 1'])).toEqual([[['1']]]);
  });

  /** A store in a database of its own, and a way to change that and end its connections. */
  async function openApart(name: string) {
    const query = await postgres.session();
    await query(`CREATE DATABASE ${name}`);
    const url = Object.assign(new URL(postgres.url), { pathname: name }).href;
    const { store, database } = await open({}, url);
    async function alter(change: string) {
      await query(`ALTER DATABASE ${name} ${change}`);
      await query(
        `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '${name}'`,
      );
    }
    return { store, database, alter };
  }

  it('waits while the server turns connections away, whatever its reason', async () => {
    const { store, database, alter } = await openApart('closed');
    await alter('ALLOW_CONNECTIONS false');
    const refusal = () => database.run(['SELECT']).catch((error) => error);
    await expect.poll(refusal).toMatchObject({ sqlState: '55000' });
    const commit = store.commit(put('x'));
    expect(database.mayPass(await refusal())).toBe(true);
    await alter('ALLOW_CONNECTIONS true');
    await expect(commit).resolves.toBeUndefined();
  });

  it('neither reads nor confirms on a server that is read-only, as a replica is', async () => {
    const { store, database, alter } = await openApart('demoted');
    await alter('SET default_transaction_read_only = on');
    await expect
      .poll(() => database.run(['SELECT']).catch(String))
      .toMatch(/Connect to the primary/);
    const confirmed = store.confirm();
    await alter('RESET ALL');
    await expect(confirmed).resolves.toBeUndefined();
  });

  it('rides out a crash of the database', async () => {
    const { store } = await open({}, postgres.url);
    await store.commit(put('before', 'a'));
    await postgres.order('crash');
    const work = Promise.all([store.commit(put('during', 'b')), store.get('a', 0, 0)]);
    await postgres.order('start');
    expect(text((await work)[1])).toBe('before');
    expect([...(await modelOf(store as any)).values()].sort()).toEqual(['before', 'during']);
  });
});
