import { expect } from 'vitest';
import { temporaryDirectory } from '../mailboxes/recoverable/directory.ts';
import type { usePostgres } from '../support/postgres.ts';
import { connect, type NodeProcess } from './nodes.ts';

/** A file store for each node. The nodes have to be told of each other. */
export function newFileStores() {
  const directories = new Map<string, string>();
  return {
    storeOf(name: string) {
      if (!directories.has(name)) directories.set(name, temporaryDirectory());
      return { directory: directories.get(name) };
    },
    join: (from: NodeProcess, to: NodeProcess) => connect(from, to),
  };
}

/** One schema for all nodes. No lease runs out until the test says so. */
export async function newSchema(postgres: ReturnType<typeof usePostgres>) {
  const options = { schema: postgres.newSchema(), leaseMs: 600_000, timeoutMs: 30_000 };
  const query = await postgres.session(options.schema);
  const shares = () =>
    query(`SELECT name, count(*)::int FROM shards LEFT JOIN members ON id = owner
      GROUP BY name ORDER BY name COLLATE "C"`);
  return {
    storeOf: () => ({ database: { url: postgres.url, options } }),
    /** Waits until exactly these nodes share the shards evenly. */
    async join(...nodes: NodeProcess[]) {
      const names = nodes.map(({ name }) => name).sort();
      const count = 128 / names.length;
      await expect.poll(shares, { interval: 20 }).toEqual(names.map((name) => ({ name, count })));
    },
    /** Ends the leases of a node that has been killed. */
    expire: ({ name }: NodeProcess) =>
      query(`UPDATE shards SET expires_at = now() FROM members WHERE id = owner AND name = '${name}';
        UPDATE members SET expires_at = now() WHERE name = '${name}'`),
  };
}
