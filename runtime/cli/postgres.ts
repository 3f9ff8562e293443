import type * as Cluster from '../cluster/index.ts';
import { fromEnvironment, UsageError } from './arguments.ts';

/** The database that `--postgres` means, and the code for it, which needs the optional `pg`. */
export async function reachPostgres(): Promise<{ url: string; cluster: typeof Cluster }> {
  const url = fromEnvironment('POSTLANE_DATABASE_URL', 'postgres://user:password@host:5432/name');
  try {
    import.meta.resolve('pg');
  } catch {
    throw new UsageError('--postgres needs the package pg. Run `npm install pg`.');
  }
  return { url, cluster: await import('../cluster/index.ts') };
}

export function checkSchema({ postgres, schema }: { postgres?: boolean; schema?: string }): void {
  if (schema !== undefined && !postgres) throw new UsageError('--schema needs --postgres.');
}
