import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { mutant } from '../../support/mutant.ts';
import { usePostgres } from '../../support/postgres.ts';
import { newCluster } from './processes.ts';

const postgres = usePostgres();

/** Node a owns a log that holds 'first'. Node b stands by. */
async function setUp(options: object = {}, build?: { directory: string }) {
  const cluster = await newCluster(
    postgres,
    { leaseMs: 2000, timeoutMs: 30_000, ...options },
    build,
  );
  const [a, b] = await Promise.all([cluster.start('a'), cluster.start('b')]);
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
  async function writeLate(build?: { directory: string }) {
    const { a, b, log, blocker, commitWaits, cluster } = await setUp({}, build);
    await blocker('BEGIN; SELECT FROM writers FOR UPDATE');
    const late = a.ask(log, 'add', 'late');
    await commitWaits();
    a.freeze();
    if (build) await cluster.expire('a');
    const taken = await b.ask(log, 'add', 'taken over');
    await blocker('COMMIT');
    a.thaw();
    return { places: [taken, await late], read: () => a.ask(log, 'read') };
  }

  it('cannot commit the transaction that it was in, and its call is made again', async () => {
    const { places, read } = await writeLate();
    expect(places).toEqual([2, 3]);
    expect((await read()).items).toEqual(['first', 'taken over', 'late']);
  });

  it('overwrites its successor when the epoch check is removed', async () => {
    const file = 'mailboxes/recoverable/postgres/schema.js';
    const build = mutant({ file, find: ' AND epoch = epochs[shard + 1]', replace: '' });
    expect((await writeLate(build)).places).toEqual([2, 2]);
  });

  it('holds no lock, so a transaction that was past the check commits before the takeover', async () => {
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
  async function readLate(blindMs: number, build?: { directory: string }) {
    const { a, b, log, blocker, cluster } = await setUp({}, build);
    a.freeze();
    if (build) await cluster.expire('a');
    await b.ask(log, 'add', 'taken over');
    await blocker('BEGIN; LOCK members');
    const read = a.ask(log, 'read');
    a.thaw();
    await Promise.race([read, sleep(blindMs)]);
    await blocker('COMMIT');
    return { items: (await read).items, cluster };
  }

  it('serves no stale read, and takes its share again', async () => {
    const { items, cluster } = await readLate(300);
    expect(items).toEqual(['first', 'taken over']);
    await cluster.balanced('a', 'b');
  });

  it('serves a stale read when the epoch check is removed', async () => {
    const file = 'mailboxes/recoverable/postgres/postgres-store.js';
    const build = mutant({ file, find: 'Number(count) < held.length', replace: 'false' });
    expect((await readLate(20_000, build)).items).toEqual(['first']);
  });
});

describe('a handler that blocks the main thread', () => {
  it('keeps its shards for longer than a lease', async () => {
    const { a, b, log, cluster } = await setUp({ leaseMs: 2500 });
    const epochs = () => cluster.query('SELECT owner, epoch FROM shards ORDER BY shard');
    const before = await epochs();
    const places = [b.ask(log, 'block', { ms: 3200 }), b.ask(log, 'add', 'next')];
    expect(await Promise.all(places)).toEqual([2, 3]);
    expect((await a.ask(log, 'read')).items).toEqual(['first', 'blocked on a', 'next']);
    expect(await epochs()).toEqual(before);
  });

  it('loses them after maxBlockedMs, and the message is handled elsewhere', async () => {
    const { b, log } = await setUp({ leaseMs: 1500, maxBlockedMs: 200 });
    expect(await b.ask(log, 'block', { ms: 600_000, node: 'a' })).toBe(2);
    expect((await b.ask(log, 'read')).items).toEqual(['first', 'blocked on b']);
  });
});
