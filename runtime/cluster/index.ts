import { PostlaneError } from '../../mailboxes/errors.ts';
import { counterpart, otherCopyAdvice } from '../../mailboxes/package-copies.ts';
import type { PostgresPool } from '../../mailboxes/recoverable/postgres/pool.ts';
import * as is from '../../mailboxes/validation.ts';
import type { StoreSpec } from '../persistence/options.ts';
import type { SystemState } from '../system/system-state.ts';
import { joinCluster } from './cluster.ts';
import { copyInto } from './import-file-store.ts';
import { type PostgresStoreOptions, settingsOf, sourceOf } from './options.ts';

export type { PostgresPool, PostgresStoreOptions };

/**
 * Keeps recoverable actors in PostgreSQL, given as a `postgres://` URL or a `pg.Pool`. Nodes that
 * share a schema form a cluster, and share its entities out. A pool is left open at shutdown.
 */
export function postgresStore(
  database: string | PostgresPool,
  options?: PostgresStoreOptions,
): StoreSpec {
  const source = sourceOf('postgresStore', database);
  const settings = settingsOf('postgresStore', options);
  return Object.freeze({
    options: { idRetentionMs: options?.idRetentionMs, maxLoaded: options?.maxLoaded },
    async open(state: SystemState): Promise<unknown> {
      const other = counterpart(postgresStore, 'postlane/postgres', state.runtime);
      if (other) return other(database, options).open(state as never);
      const advice = otherCopyAdvice(state.runtime);
      if (advice === '') return joinCluster(state, source, settings);
      throw new PostlaneError('BAD_OPTION', `postgresStore cannot serve this system.${advice}`);
    },
  });
}

/**
 * Copies the file store in `directory` into a new or empty schema. Neither may be in use. After a
 * copy that broke off, nodes refuse the schema until the copy has been made again. Resolves to the
 * number of values copied, and their size.
 */
export async function copyToPostgres(
  directory: string,
  database: string | PostgresPool,
  options?: PostgresStoreOptions,
): Promise<{ readonly values: number; readonly bytes: number }> {
  const where = 'copyToPostgres';
  is.checkValue(where, 'directory', directory, is.text);
  return copyInto(directory, sourceOf(where, database), settingsOf(where, options));
}
