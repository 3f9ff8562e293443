import type * as Cluster from '../cluster/index.ts';
import { sourceOf } from '../cluster/options.ts';
import { fromEnvironment, UsageError } from './arguments.ts';

const URL_FORM = 'postgres://user:password@host:5432/name';

/** The database that `--postgres` means, and the code for it, which needs the optional `pg`. */
export async function reachPostgres(): Promise<{ url: string; cluster: typeof Cluster }> {
  const url = fromEnvironment('POSTLANE_DATABASE_URL', URL_FORM);
  try {
    sourceOf('--postgres', url);
  } catch {
    const text = `POSTLANE_DATABASE_URL must look like ${URL_FORM}, with special characters percent-encoded.`;
    throw new UsageError(text);
  }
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
