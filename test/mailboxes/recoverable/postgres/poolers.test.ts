import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import pg from 'pg';
import { createSystem, defineActor } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { takeWholeStore } from '../../../../dist/runtime/cluster/local-member.js';
import { settingsOf } from '../../../../dist/runtime/cluster/options.js';
import { lacksPgBouncer, startPgBouncer } from '../../../support/pgbouncer.ts';
import { usePostgres } from '../../../support/postgres.ts';
import { batchOf, text } from '../../../support/store-model.ts';

const postgres = usePostgres();
const put = (value: string) => batchOf(['put', 'a', 0, 0, value]);

const Wallet = defineActor({
  name: 'Wallet',
  state: () => ({ cards: [] as string[] }),
  on: {
    add(card: string) {
      this.table.set(card, card);
      return this.state.cards.push(card);
    },
  },
});

async function open(source: any, schema = postgres.newSchema()) {
  const member = await takeWholeStore(source, settingsOf('test', { schema }));
  onTestFinished(() => member.store.close());
  return { ...member, schema };
}

async function startNode(database: any, schema: string, name: string) {
  const node = { name, secret: 'a secret that is long enough', listen: { port: 0 } };
  const store = postgresStore(database, { schema });
  const system = await createSystem({ actors: [Wallet], logger: false, store, node });
  onTestFinished(() => system.shutdown());
  return system;
}

interface Refusal {
  /** In the request that is refused. A connection's first has `user`. */
  readonly at: string;
  readonly severity: string;
  readonly code: string;
  /** The server runs the request all the same. */
  readonly isRun?: boolean;
}

function errorResponse({ severity, code }: Refusal): Buffer {
  const bytes = Buffer.from(`E....S${severity}\0C${code}\0Mrefused\0\0`);
  bytes.writeInt32BE(bytes.length - 1, 1);
  return bytes;
}

/** Stands where a pooler would, and sends each of `refusals` once in place of an answer. */
async function refusingProxy(refusals: Refusal[]) {
  const url = new URL(postgres.url);
  const port = Number(url.port);
  const proxy = createServer({ noDelay: true }, (client) => {
    const server = connect({ port, host: '127.0.0.1', noDelay: true });
    let refusal: Refusal | undefined;
    client.on('error', () => {}).on('close', () => server.destroy());
    server.on('error', () => client.destroy());
    client.on('data', (chunk) => {
      if (refusal) return;
      if (refusals.length > 0 && chunk.includes(refusals[0].at)) refusal = refusals.shift();
      if (refusal && !refusal.isRun) client.write(errorResponse(refusal));
      else server.write(chunk);
    });
    server.on('data', (chunk) => client.write(refusal ? errorResponse(refusal) : chunk));
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void proxy.close());
  url.port = String((proxy.address() as AddressInfo).port);
  return { connectionString: url.href };
}

describe('an error from the server or a pooler', () => {
  it('is waited out, on a commit and on a read, unless it cannot pass', async () => {
    const refusals: Refusal[] = [];
    const { store } = await open(await refusingProxy(refusals));
    const errors = 'XX000 08P01 0A000 25006 26000 3D000 42P05 53100 54000 55000 72000 F0000';
    const kinds = [
      ...errors.split(' ').map((code) => ({ severity: 'ERROR', code })),
      ...['XX000', '42501', 'P0001'].map((code) => ({ severity: 'FATAL', code })),
    ];
    for (const kind of kinds) {
      refusals.push({ ...kind, at: 'apply_batch' }, { ...kind, at: 'most_bytes' });
      await store.commit(put(kind.code));
      expect([text(await store.get('a', 0, 0)), refusals]).toEqual([kind.code, []]);
    }
  });

  it('does not make a commit that took effect do so again', async () => {
    const refusals: Refusal[] = [];
    const { store, schema } = await open(await refusingProxy(refusals));
    const query = await postgres.session(schema);
    await query(`CREATE SEQUENCE writes; ALTER TABLE entries ADD n int DEFAULT nextval('writes')`);
    refusals.push({ at: 'apply_batch', severity: 'FATAL', code: 'XX000', isRun: true });
    await store.commit(put('x'));
    expect([await query(`SELECT nextval('writes')`), refusals]).toEqual([[{ nextval: '2' }], []]);
  });

  it('is tried again while a node starts and while it leaves', async () => {
    const fatal = (at: string, code = 'XX000') => ({ at, severity: 'FATAL', code });
    const refusals = [
      fatal('user', '53300'),
      fatal('user', '57P03'),
      { ...fatal('CREATE TABLE'), isRun: true },
      { ...fatal('LOCK members'), isRun: true },
      fatal('DELETE FROM members WHERE id ='),
    ];
    const { store, schema } = await open(await refusingProxy(refusals));
    await store.close();
    const query = await postgres.session(schema);
    expect([await query('SELECT FROM members'), refusals]).toEqual([[], []]);
  });

  it('ends a start at once if the password is refused', async () => {
    const refusals = ['28P01', '08P01', '3D000'].map((code) => ({
      at: 'user',
      severity: 'FATAL',
      code,
    }));
    const source = await refusingProxy(refusals);
    for (const { code } of [...refusals]) {
      await expect(open(source)).rejects.toMatchObject({ code: 'STORE_FAILED', sqlState: code });
    }
  });

  it('fails the store when its tables are gone', async () => {
    const { store, schema } = await open(postgres.pool);
    await (await postgres.session(schema))('DROP TABLE entries');
    await expect(store.commit(put('x'))).rejects.toThrow(/does not exist.*Restore the schema/);
  });
});

describe('a statement', () => {
  it('has no value, key, id or name in its text, has no name, and draws no warning', async () => {
    const { prototype } = (pg as any).Connection;
    const [simple, bound] = [vi.spyOn(prototype, 'query'), vi.spyOn(prototype, 'parse')];
    const notices: unknown[] = [];
    const pool = new pg.Pool({ connectionString: postgres.url });
    pool.on('connect', (client) => client.on('notice', ({ message }) => notices.push(message)));
    onTestFinished(() => pool.end());
    const schema = postgres.newSchema();
    for (const count of [1, 2]) {
      const system = await startNode(pool, schema, 'private-node');
      const wallet = system.entity(Wallet, 'private-key');
      expect(await wallet.ask('add', 'private-card', { id: `private-${count}` })).toBe(count);
      await wallet.outcome('private-1');
      await system.shutdown();
    }
    const parsed = bound.mock.calls.map(([statement]: any) => statement);
    const sql = [...simple.mock.calls.flat(), ...parsed.map(({ text }) => text)].join();
    const decoded = (sql.match(/[\w+/]{12,}/g) ?? []).map((word) => Buffer.from(word, 'base64'));
    expect(sql).toContain('apply_batch($1');
    expect(sql + decoded.join()).not.toMatch(/private|70726976617465|ws:\/\//);
    expect([parsed.filter(({ name }) => name), notices]).toEqual([[], []]);
  });

  it('shares one round trip with the rest of its commit', async () => {
    const client = new pg.Client(postgres.url);
    await client.connect();
    onTestFinished(() => client.end());
    const query = vi.spyOn(client, 'query');
    const { store, database } = await open(postgres.pool);
    const lent = Object.assign(client, { release() {} });
    vi.spyOn((database as any).connections, 'borrow').mockResolvedValueOnce(lent);
    await store.commit(put('x'));
    expect([query.mock.calls.length, text(await store.get('a', 0, 0))]).toEqual([1, 'x']);
  });
});

describe.skipIf(lacksPgBouncer)('through PgBouncer (skipped unless it is installed)', () => {
  it('two nodes answer each call once and in order, though its server connections end', async () => {
    const [url, schema] = [await startPgBouncer(postgres.url), postgres.newSchema()];
    const named = `${url}?application_name=pooled`;
    const [a, b] = [await startNode(named, schema, 'a'), await startNode(named, schema, 'b')];
    const query = await postgres.session();
    const keys = [...'abcdefgh'];
    for (const [index, system] of [a, b, a].entries()) {
      const replies = Promise.all(keys.map((key) => system.entity(Wallet, key).ask('add', key)));
      await query(
        `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'pooled'`,
      );
      expect(await replies).toEqual(keys.map(() => index + 1));
    }
  });

  it('a batch of several messages is committed whole', async () => {
    const { store } = await open({ connectionString: await startPgBouncer(postgres.url) });
    const large = 'x'.repeat(12 * 2 ** 20);
    await store.commit(batchOf(['put', 'a', 0, 0, 'small'], ['put', 'a', 0, 1, large]));
    expect(await store.extent('a', 0)).toEqual({ count: 2, last: 1 });
  });
});
