import pg from 'pg';
import { postgresStore } from 'postlane/postgres';
import { expect, it, onTestFinished } from 'vitest';
import { usePostgres } from '../../support/postgres.ts';
import { testSystem } from '../../support/system.ts';

const database = usePostgres();

it('stores that share a pool share one listener on it, until the last has closed', async () => {
  const pool = new pg.Pool({ connectionString: database.url });
  onTestFinished(() => pool.end());
  const open = () => testSystem({ store: postgresStore(pool, { schema: database.newSchema() }) });
  const systems = [await open(), await open(), await open()];
  const counts = [pool.listenerCount('error')];
  for (const { system } of systems) {
    await system.shutdown();
    counts.push(pool.listenerCount('error'));
  }
  expect(counts).toEqual([1, 1, 1, 0]);
});
