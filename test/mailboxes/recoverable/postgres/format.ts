import { readFileSync } from 'node:fs';
import { createSystem } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { describe, expect, it, onTestFinished } from 'vitest';
import { RetryDedupTable } from '../../../../dist/runtime/cluster/retry-deduplication.js';
import type { usePostgres } from '../../../support/postgres.ts';
import { KEYS, Keeper } from './keeper.js';

const FORMAT_1 = readFileSync(new URL('./format-1.sql', import.meta.url), 'utf8');

/** All that the catalog says of the current schema, a line for each thing. */
const DESCRIBE = `
  WITH own AS (SELECT * FROM pg_class WHERE relnamespace = current_schema()::regnamespace)
  SELECT replace(line, current_schema() || '.', '') AS line FROM (
    SELECT concat_ws(' ', relname, relkind, reloptions, pg_get_indexdef(oid)) FROM own
    UNION ALL
    SELECT concat_ws(' ', relname, attnum, attname, atttypid::regtype, attnotnull, attstorage,
      (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum)))
    FROM own JOIN pg_attribute ON attrelid = own.oid WHERE attnum > 0
    UNION ALL
    SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = current_schema()::regnamespace
    UNION ALL
    SELECT 'version ' || version FROM postlane_format
  ) AS lines (line) ORDER BY 1`;

/** The tests of the stored format. They share the server of the store's other tests. */
export function formatTests(
  postgres: ReturnType<typeof usePostgres>,
  open: (options: object) => Promise<{ store: any; schema: string }>,
) {
  async function restore() {
    const schema = postgres.newSchema();
    const query = await postgres.session(schema);
    await query(`CREATE SCHEMA ${schema}; ${FORMAT_1}`);
    return { schema, query };
  }

  describe('a schema that the first release wrote', () => {
    it('opens whole', async () => {
      const store = postgresStore(postgres.pool, { schema: (await restore()).schema });
      const system: any = await createSystem({ actors: [Keeper], logger: false, store });
      onTestFinished(() => system.shutdown());
      const entity = (key: string) => system.entity(Keeper, key);
      for (const key of KEYS) {
        const value = [key.length, 1n];
        expect(await entity(key).outcome('first')).toEqual({ status: 'done', reply: 1 });
        expect(await entity(key).ask('keep', { key, value }, { id: 'first' })).toBe(1);
        const read = await entity(key).ask('read');
        expect([read.key, read.rows.get(key)]).toEqual([key, value]);
      }
      const a = entity('a');
      expect((await a.ask('read')).rows.get(7)).toBe(entity('b'));
      expect(await a.outcome({ sender: 'till', seq: 1 })).toEqual({ status: 'done', reply: 2 });
      const { value: failure } = await system.failures(a).next();
      expect(failure).toMatchObject({ payload: 'unheard', error: { message: 'refused' } });
      const spawned = await system.lookup(Keeper, 'spawned');
      expect(await spawned.ask('read')).toMatchObject({ key: 'given', notes: ['hello'] });
      expect(await entity('busy').ask('note', 'mail', { id: 'queued' })).toBe(1);
      await expect.poll(async () => (await a.ask('read')).notes).toEqual(['timer']);
      expect(await a.ask('note', 'new')).toBe(2);
    });

    it('has its owners listed, and its receipts for retries read', async () => {
      const { store } = await open({ schema: (await restore()).schema });
      const owners: string[] = [];
      for await (const some of store.owners()) owners.push(...some);
      const keys = [...KEYS, 'busy', 'retried', 'spawned'];
      expect(owners.sort()).toEqual(keys.map((key) => `Keeper/${key}`).sort());
      const table = new RetryDedupTable();
      await table.adopt(store, (address: string) => address === 'Keeper/retried');
      expect(table.get('rfuO9DWzLHB1w5')).toEqual({
        status: 'done',
        fingerprint: -157341570,
        value: Uint8Array.of(65),
      });
    });

    it('is like a new one, once it has been opened', async () => {
      const [old, made] = [await restore(), await open({})];
      await open({ schema: old.schema });
      const query = await postgres.session(made.schema);
      const lines = await query(DESCRIBE);
      expect(lines.length).toBeGreaterThan(30);
      expect(await old.query(DESCRIBE)).toEqual(lines);
    });
  });
}
