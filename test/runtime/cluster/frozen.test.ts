import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { mutant } from '../../support/mutant.ts';
import { usePostgres } from '../../support/postgres.ts';
import { type Build, newCluster } from './processes.ts';

const postgres = usePostgres();

/** Node a owns a log that holds 'first'. Node b stands by. */
async function setUp(options: object = {}, build?: Build, hasThread = false) {
  const cluster = await newCluster(postgres, options, build);
  const [a, b] = await Promise.all([cluster.start('a', { hasThread }), cluster.start('b')]);
  await cluster.balanced('a', 'b');
  const [log] = await cluster.logsOn('a');
  await a.ask(log, 'add', 'first');
  const blocker = await postgres.session(cluster.schema);
  const isBlocked = `SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query ~ 'apply_batch'`;
  const commitWaits = () => expect.poll(() => cluster.query(isBlocked)).toHaveLength(1);
  return { cluster, a, b, log, blocker, commitWaits };
}

describe('an owner that is stopped past its lease, and continued', () => {
  /** Its transaction has begun, and reaches the epoch check only after the takeover. */
  async function writeLate(build?: Build) {
    const { a, b, log, blocker, commitWaits, cluster } = await setUp({}, build);
    await blocker('BEGIN; SELECT FROM writers FOR UPDATE');
    const late = a.ask(log, 'add', 'late');
    await commitWaits();
    a.freeze();
    await cluster.expire('a', 200);
    const taken = await b.ask(log, 'add', 'taken over');
    await blocker('COMMIT');
    const isAtWork = `SELECT FROM pg_stat_activity WHERE state = 'active' AND query ~ 'SELECT apply_[b]atch'`;
    await expect.poll(() => cluster.query(isAtWork)).toEqual([]);
    const stored = await cluster.query(`SELECT FROM entries WHERE value LIKE '%first%late%'`);
    a.thaw();
    const places = [taken, await late];
    return { hasCommitted: stored.length > 0, places, read: () => a.ask(log, 'read') };
  }

  it('cannot commit the transaction that it was in, and its call is made again', async () => {
    const { hasCommitted, places, read } = await writeLate();
    expect(hasCommitted).toBe(false);
    expect(places).toEqual([2, 3]);
    expect((await read()).items).toEqual(['first', 'taken over', 'late']);
  });

  it('overwrites its successor when the epoch check is removed', { tags: ['long'] }, async () => {
    const file = 'mailboxes/recoverable/postgres/schema.js';
    const build = mutant({ file, find: ' AND epoch = epochs[shard + 1]', replace: '' });
    expect((await writeLate(build)).hasCommitted).toBe(true);
  });

  it('holds no lock, so a transaction that was past the check commits before the takeover', {
    tags: ['long'],
  }, async () => {
    const { a, b, log, blocker, commitWaits, cluster } = await setUp();
    await blocker('BEGIN; LOCK entries IN SHARE MODE');
    const early = a.ask(log, 'add', 'early');
    await commitWaits();
    a.freeze();
    await cluster.expire('a');
    const taken = b.ask(log, 'add', 'taken over');
    await expect.poll(() => cluster.query('SELECT name FROM members')).toEqual([{ name: 'b' }]);
    await blocker('COMMIT');
    expect(await taken).toBe(3);
    a.thaw();
    expect(await early).toBe(2);
    expect((await a.ask(log, 'read')).items).toEqual(['first', 'early', 'taken over']);
  });

  /** For up to `blindMs` it cannot look at the members, so only the check can tell it the news. */
  async function readLate(blindMs: number, build?: Build) {
    const { a, b, log, blocker, cluster } = await setUp({}, build);
    a.freeze();
    await cluster.expire('a');
    await b.ask(log, 'add', 'taken over');
    await blocker('BEGIN; LOCK members');
    const read = a.ask(log, 'read');
    a.thaw();
    await Promise.race([read, sleep(blindMs)]);
    await blocker('COMMIT');
    return { items: (await read).items, cluster };
  }

  it('serves no stale read, and takes its share again', { tags: ['long'] }, async () => {
    const { items, cluster } = await readLate(300);
    expect(items).toEqual(['first', 'taken over']);
    await cluster.balanced('a', 'b');
  });

  it('serves a stale read when the epoch check is removed', { tags: ['long'] }, async () => {
    const file = 'mailboxes/recoverable/postgres/postgres-store.js';
    const build = mutant({ file, find: 'Number(count) < held.length', replace: 'false' });
    expect((await readLate(20_000, build)).items).toEqual(['first']);
  });
});

describe('a handler that blocks the main thread', () => {
  async function block(options: object) {
    const { a, b, log, cluster } = await setUp(options, undefined, true);
    const file = join(temporaryDirectory(), 'blocked');
    const places = Promise.all([
      b.ask(log, 'block', { file, node: 'a' }),
      b.ask(log, 'add', 'next'),
    ]);
    await expect.poll(() => existsSync(file)).toBe(true);
    const items = async () => (await a.ask(log, 'read')).items;
    return { cluster, places, items, unblock: () => rmSync(file) };
  }

  it('has its leases renewed for longer than one of them lasts', { tags: ['long'] }, async () => {
    const { cluster, places, items, unblock } = await block({});
    const endOfLeases = async () => {
      const [{ end }] = await cluster.query(
        `SELECT min(shards.expires_at) AS end FROM shards JOIN members ON id = owner WHERE name = 'a'`,
      );
      return +end;
    };
    const first = await endOfLeases();
    await expect.poll(endOfLeases, { interval: 50 }).toBeGreaterThan(first + 1200);
    unblock();
    expect(await places).toEqual([2, 3]);
    expect(await items()).toEqual(['first', 'blocked on a', 'next']);
  });

  it('loses them after maxBlockedMs, and its turn counts for nothing when it does end', {
    tags: ['long'],
  }, async () => {
    const { cluster, places, items, unblock } = await block({ maxBlockedMs: 100 });
    await cluster.expire('a', 1000);
    expect(await places).toEqual([2, 3]);
    unblock();
    expect(await items()).toEqual(['first', 'blocked on b', 'next']);
  });
});
