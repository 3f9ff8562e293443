import { PostlaneError } from '../../mailboxes/errors.ts';
import type { PostgresPool } from '../../mailboxes/recoverable/postgres/pool.ts';
import * as is from '../../mailboxes/validation.ts';
import { STORE_RULES } from '../persistence/options.ts';

/** Options of `postgresStore`. Give every node of a cluster the same ones. */
export interface PostgresStoreOptions {
  /** Holds the tables, and is created if need be. One schema is one cluster. Default `'postlane'`. */
  readonly schema?: string | undefined;
  /** How long a node that has died or frozen keeps its entities. Default 10,000. */
  readonly leaseMs?: number | undefined;
  /** A node whose main thread is blocked for this long stops renewing its leases. Default 60,000. */
  readonly maxBlockedMs?: number | undefined;
  /** The deadline of each call to the database, after which it is tried again. Default 4,000. */
  readonly timeoutMs?: number | undefined;
  /** How long the outcome of a message with an id is kept. Default 24 hours. */
  readonly idRetentionMs?: number | undefined;
  /** Past this many actors in memory, idle ones are unloaded early. Default 50,000. */
  readonly maxLoaded?: number | undefined;
}

export type Settings = Required<Omit<PostgresStoreOptions, 'idRetentionMs' | 'maxLoaded'>>;

export const DEFAULTS: Settings = {
  schema: 'postlane',
  leaseMs: 10_000,
  maxBlockedMs: 60_000,
  timeoutMs: 4_000,
};

/** How often leases are renewed. */
export const renewalMs = ({ leaseMs }: Settings): number => leaseMs / 5;
/** How often a node looks at a cluster that is at rest. */
export const surveyMs = ({ leaseMs }: Settings): number => Math.min(leaseMs / 10, 1_000);

const HOUR_MS = 3_600_000;
/** PostgreSQL would silently cut a longer name short. */
const MAX_NAME_BYTES = 63;

const RULES: Record<keyof PostgresStoreOptions, is.Rule> = {
  schema: is.rule(
    `a name of 1 to ${MAX_NAME_BYTES} bytes, with no NUL, that is not "$user" and does not begin with "pg_"`,
    (value) =>
      typeof value === 'string' &&
      /^(?!pg_|\$user$)[^\0\p{Cs}]+$/u.test(value) &&
      Buffer.byteLength(value) <= MAX_NAME_BYTES,
  ),
  leaseMs: is.integer(100, HOUR_MS),
  maxBlockedMs: is.either(is.integer(100), is.infinity),
  timeoutMs: is.integer(1, HOUR_MS),
  idRetentionMs: STORE_RULES.idRetentionMs,
  maxLoaded: STORE_RULES.maxLoaded,
};

export function settingsOf(where: string, options: PostgresStoreOptions | undefined): Settings {
  is.checkOptions(where, options, RULES);
  const given = Object.entries(options ?? {}).filter(([, value]) => value !== undefined);
  return { ...DEFAULTS, ...Object.fromEntries(given) };
}

/**
 * With an unescaped `/`, `?` or `#` in the password, a part of it would pass for the host or the
 * database, and be shown in errors. The `@` that then comes too late gives it away.
 */
const URL_FORM = /^postgres(ql)?:\/\/[^/?#]*([/?][^@#]*)?$/;

/** Never shows the value, which may hold a password. */
export function sourceOf(
  where: string,
  database: unknown,
): { connectionString: string } | PostgresPool {
  if (typeof database === 'string' && URL_FORM.test(database))
    return { connectionString: database };
  const pool = database as PostgresPool | null | undefined;
  if (typeof pool?.connect === 'function' && typeof pool.totalCount === 'number') return pool;
  const given = typeof database === 'string' ? 'this string' : `a value of type ${typeof database}`;
  throw new PostlaneError(
    'BAD_OPTION',
    `${where}: the database must be a pg.Pool, or a URL such as postgres://user:password@host:5432/name with special characters percent-encoded, not ${given}.`,
  );
}
