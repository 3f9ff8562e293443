import type { Database } from './database.ts';
import { BY_INDEX } from './reads.ts';
import { bytea, list, PAST_KEYS, shardPrefix, textOf } from './rows.ts';

/** Long owners are indexed by their digests, which have no common prefix to hop over. */
const LONG_OWNERS_PER_SHARD = 8;

// The first two bytes of an id are its shard and space, and may look like anything.
const SAMPLES = `
  WITH RECURSIVE hop (owner, longs, next, stop) AS (
    SELECT NULL::bytea, 0, decode(start, 'hex'), decode(stop, 'hex')
    FROM unnest($1::text[], $2::text[]) AS r (start, stop)
    UNION ALL
    SELECT coalesce(long_owner, substr(id, 3, length)), longs + (long_owner IS NOT NULL)::integer,
      CASE WHEN slash BETWEEN 1 AND length THEN substr(id, 1, slash + 1) || ${bytea('30')}
        ELSE substr(id, 1, length + 3) || ${bytea(PAST_KEYS)} END,
      stop
    FROM hop, LATERAL (
      SELECT id, long_owner, position(${bytea('2f')} IN substr(id, 3)) AS slash,
        position(${bytea('ff')} IN substr(id, 3)) - 1 AS length
      FROM entries WHERE id >= next AND id < stop ORDER BY id LIMIT 1
    ) AS e WHERE longs < ${LONG_OWNERS_PER_SHARD}
  )
  SELECT encode(owner, 'hex') FROM hop WHERE owner IS NOT NULL`;

/** One owner in each of these shards for each text that comes before a slash, at one look-up each. */
export async function sampleOwners(
  database: Database,
  shards: readonly number[],
  space: number,
): Promise<string[]> {
  const values = [space, space + 1].map((at) => list(shards.map((each) => shardPrefix(each, at))));
  const [, found] = await database.insist([BY_INDEX, { text: SAMPLES, values }]);
  return found.map(([hex]) => textOf(hex as string));
}
