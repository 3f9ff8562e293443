import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { PostlaneError } from '../../errors.ts';
import type { Database } from './database.ts';
import { DatabaseFailure } from './failure.ts';
import { PAST_KEYS, SHARDS } from './rows.ts';

/** Of the tables, of `apply_batch`, and of the rows' ids. Any change to those needs a new one. */
const VERSION = 1;
/** Before this, `statement_timeout` does not apply to the rest of the message that sets it. */
const OLDEST_SERVER = 13;
/** What `apply_batch` raises when the writer may not commit. */
export const FENCED = 'PL001';
/** Expiry is indexed by the minute, so that rewriting a value seldom touches an index. */
export const EXPIRY_STEP_MS = 60_000;
/** What the loser sees when two nodes create the same thing. */
const DUPLICATE = /^(23505|42P06|42P07|42710)$/;
const CREATE_TRIES = 3;

const TABLES = `
-- Every table has a primary key, without which a logical publication would refuse its updates.
CREATE TABLE postlane_format (
  version integer PRIMARY KEY,
  cluster uuid NOT NULL,
  is_copying boolean NOT NULL
);

CREATE TABLE members (
  id uuid PRIMARY KEY,
  name text,
  url text,
  joined_at timestamptz NOT NULL,
  expires_at timestamptz NOT NULL,
  steady_at timestamptz NOT NULL,
  is_leaving boolean NOT NULL DEFAULT false
);

-- The epoch is part of a key, so a commit's FOR KEY SHARE holds off a takeover and not a renewal.
CREATE TABLE shards (
  shard integer PRIMARY KEY,
  owner uuid,
  epoch bigint NOT NULL DEFAULT 0,
  expires_at timestamptz NOT NULL DEFAULT '-infinity',
  UNIQUE (shard, epoch)
) WITH (fillfactor = 40);
INSERT INTO shards (shard) SELECT generate_series(0, ${SHARDS - 1});

-- The last batch of each writer. It outlives membership: a node that is back must still find it.
CREATE TABLE writers (id uuid PRIMARY KEY, batch bigint NOT NULL, written_at timestamptz NOT NULL);

CREATE TABLE entries (
  id bytea PRIMARY KEY,
  expires_at double precision NOT NULL,
  expiry_step double precision NOT NULL,
  value bytea NOT NULL,
  long_owner bytea,
  long_key bytea
) WITH (fillfactor = 70);
-- Most values are soon replaced, and compressing them would take longer than writing them.
ALTER TABLE entries ALTER value SET STORAGE EXTERNAL;
CREATE INDEX ON entries (expiry_step) WHERE expiry_step > 0`;

// Plans are kept, and one made while the tables were small must not scan them when they are large.
const APPLY_BATCH = `
CREATE FUNCTION apply_batch(
  writer uuid, number bigint, held integer[], epochs bigint[], dropped text[], deleted text[],
  ids text[], contents text[], expiries double precision[], long_owners text[], long_keys text[]
) RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET plan_cache_mode = force_generic_plan SET jit = off AS $$
DECLARE
  latest bigint;
  still_held integer;
  prefix text;
BEGIN
  -- Looks the batch up. The row's lock first waits out any earlier try that is still running.
  INSERT INTO writers AS w VALUES (writer, number, now())
  ON CONFLICT (id) DO UPDATE SET batch = number, written_at = now() WHERE w.batch = number - 1;
  IF NOT FOUND THEN
    SELECT batch INTO latest FROM writers WHERE id = writer;
    IF latest >= number THEN RETURN; END IF;
    RAISE 'the database has lost commits that it acknowledged' USING ERRCODE = '${FENCED}';
  END IF;

  SELECT count(*) INTO still_held FROM (
    SELECT FROM shards WHERE shard = ANY (held) AND epoch = epochs[shard + 1] FOR KEY SHARE
  ) AS locked;
  IF still_held < cardinality(held) THEN
    RAISE 'a shard has been taken over' USING ERRCODE = '${FENCED}';
  END IF;

  FOREACH prefix IN ARRAY dropped LOOP
    DELETE FROM entries
    WHERE id > decode(prefix, 'hex') AND id < decode(prefix || '${PAST_KEYS}', 'hex');
  END LOOP;
  IF cardinality(deleted) > 0 THEN
    DELETE FROM entries WHERE id = ANY (ARRAY(SELECT decode(unnest(deleted), 'hex')));
  END IF;
  INSERT INTO entries
  SELECT decode(id, 'hex'), expiry, ceil(expiry / ${EXPIRY_STEP_MS}), decode(content, 'base64'),
    decode(long_owner, 'hex'), decode(long_key, 'hex')
  FROM unnest(ids, contents, expiries, long_owners, long_keys)
    AS put (id, content, expiry, long_owner, long_key)
  ON CONFLICT (id) DO UPDATE
  SET value = excluded.value, expires_at = excluded.expires_at, expiry_step = excluded.expiry_step;
END $$`;

/** Makes a transaction wait for the disk, even where the server's default is not to. */
export const DURABLY = `SELECT set_config('synchronous_commit', 'on', true)
  WHERE current_setting('synchronous_commit') = 'off'`;

/**
 * Creates the tables unless they are there, and resolves to the cluster's id. Rejects with
 * `STORE_FORMAT` if they are of another version.
 */
export async function prepareSchema(database: Database): Promise<string> {
  const { schema } = database.settings;
  for (let tries = 1; ; tries++) {
    const [[[server, isUsable, format]]] = await database.retryBriefly([
      `SELECT current_setting('server_version_num')::integer / 10000,
         (SELECT has_schema_privilege(oid, 'USAGE') FROM pg_namespace
          WHERE nspname = ${pg.escapeLiteral(schema)}),
         to_regclass('postlane_format')`,
    ]);
    if (Number(server) < OLDEST_SERVER) {
      const text = `Cannot use the ${database.label}: the server has version ${server}. Upgrade it to ${OLDEST_SERVER} or later.`;
      throw new PostlaneError('STORE_FAILED', text);
    }
    if (format !== null) return readFormat(database);
    try {
      const first = isUsable === 't' ? [] : [`CREATE SCHEMA ${pg.escapeIdentifier(schema)}`];
      const id = randomUUID();
      const last = `INSERT INTO postlane_format VALUES (${VERSION}, '${id}', false)`;
      await database.retryBriefly([...first, TABLES, APPLY_BATCH, last, DURABLY]);
      return id;
    } catch (error) {
      const isRace = error instanceof DatabaseFailure && DUPLICATE.test(error.sqlState ?? '');
      if (!isRace || tries === CREATE_TRIES) throw error;
    }
  }
}

async function readFormat(database: Database): Promise<string> {
  // Of another version, no more is known than that it has this column.
  const [[row]] = await database.retryBriefly([
    `SELECT version, to_json(postlane_format) ->> 'cluster' FROM postlane_format ORDER BY 1 DESC`,
  ]);
  if (row === undefined) {
    const text = `The table postlane_format of the ${database.label} is empty. Restore the whole schema, or drop it. Nothing was changed.`;
    throw new PostlaneError('STORE_CORRUPT', text);
  }
  if (Number(row[0]) === VERSION) return row[1] as string;
  throw new PostlaneError(
    'STORE_FORMAT',
    `The ${database.label} has format ${row[0]}, and this postlane reads format ${VERSION}. Upgrade postlane on this node. Nothing was changed.`,
  );
}

/** True from the start of a copy into this schema until its end, so also after one that broke off. */
export async function isCopying(database: Database): Promise<boolean> {
  const [[[flag]]] = await database.retryBriefly(['SELECT is_copying FROM postlane_format']);
  return flag === 't';
}

export async function setCopying(database: Database, flag: boolean): Promise<void> {
  await database.insist([`UPDATE postlane_format SET is_copying = ${flag}`, DURABLY]);
}
