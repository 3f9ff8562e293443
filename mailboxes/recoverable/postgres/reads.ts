import { PostlaneError } from '../../errors.ts';
import { yieldToLoop } from '../../timers.ts';
import { DamagedEntry, isDamage } from '../damage.ts';
import {
  type Entry,
  type Extent,
  type Key,
  type Page,
  SPACES,
  type StoreCounters,
} from '../store.ts';
import type { Database } from './database.ts';
import { DatabaseFailure } from './failure.ts';
import type { Row } from './round-trip.ts';
import * as rows from './rows.ts';

interface Request {
  /** The ids wanted are from `from` up to, and not including, `to`. */
  readonly from: string;
  readonly to: string;
  /** 0 asks for the extent of a space, whose prefix is `from`. */
  readonly limit: number;
  readonly maxBytes: number;
  readonly found: Row[];
  resolve(found: Row[]): void;
  reject(error: unknown): void;
}

const MAX_ROUND = 1024;
/** A round answers no further request once it has this much. Each is answered whole, or not yet. */
const ROUND_BYTES = 8 * 2 ** 20;
const OWNERS_PER_PAGE = 1000;
/** The SQLSTATEs of a damaged table and of a damaged index. */
const DAMAGED = /^XX00[12]$/;
/** Without statistics the planner may prefer to read, or to compile a scan of, the whole table. */
export const BY_INDEX = `SELECT set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true)`;

/** Reads a schema's entries. All that is asked for during one round trip shares the next. */
export class Reads {
  private readonly database: Database;
  private readonly counters: StoreCounters;
  private readonly waiting: Request[] = [];
  private rounds: Promise<void> | undefined;

  constructor(database: Database, counters: StoreCounters) {
    this.database = database;
    this.counters = counters;
  }

  async get(owner: string, space: number, key: Key): Promise<Uint8Array | undefined> {
    const id = rows.spacePrefix(owner, space) + rows.keySuffix(key);
    const [row] = await this.request(id, `${id}00`, 1, 0);
    return row && this.valueOf(row);
  }

  async scan(owner: string, space: number, { after, limit, maxBytes }: Page): Promise<Entry[]> {
    const prefix = rows.spacePrefix(owner, space);
    const from = after === undefined ? prefix : `${prefix}${rows.keySuffix(after)}00`;
    const found = await this.request(from, prefix + rows.PAST_KEYS, limit, maxBytes).catch(
      async (error) => {
        const key = limit === 1 && isDamage(error) ? await this.firstKey(prefix, from) : undefined;
        throw key === undefined ? error : new DamagedEntry(key, error);
      },
    );
    return found.map((row) => {
      const [, id, , expiresAt, longKey] = row;
      const key = keyIn(prefix, id as string, longKey);
      return { key, value: this.valueOf(row), expiresAt: Number(expiresAt) };
    });
  }

  async extent(owner: string, space: number): Promise<Extent> {
    const prefix = rows.spacePrefix(owner, space);
    const [[, count, id]] = await this.request(prefix, prefix + rows.PAST_KEYS, 0, 0);
    const last = id === null ? undefined : (rows.keyOf(id.slice(prefix.length)) as number);
    return { count: Number(count), last };
  }

  /** The owners in these shards with anything in `space`, or in any space. */
  async *owners(shards: readonly number[], space: number | undefined): AsyncIterable<string[]> {
    if (space !== undefined) {
      const ranges = shards.map((shard) =>
        [space, space + 1].map((at) => rows.shardPrefix(shard, at)),
      );
      yield* this.ownersIn(ranges);
      return;
    }
    for (const shard of shards) {
      const seen = new Set<string>();
      const range = [0, SPACES].map((at) => rows.shardPrefix(shard, at));
      for await (const some of this.ownersIn([range])) {
        yield some.filter((owner) => !seen.has(owner) && seen.add(owner));
      }
    }
  }

  async idle(): Promise<void> {
    await this.rounds;
  }

  /** Hops from each owner to the next, so a long backlog costs no more than a short one. */
  private async *ownersIn(ranges: string[][]): AsyncIterable<string[]> {
    while (ranges.length > 0) {
      const share = Math.ceil(OWNERS_PER_PAGE / ranges.length);
      const bounds = [0, 1].map((side) => rows.list(ranges.map((range) => range[side])));
      this.counters.reads++;
      const values = [...bounds, String(share)];
      const [, found] = await this.database.insist([BY_INDEX, { text: OWNERS, values }]);
      ranges = found
        .filter(([, step]) => Number(step) === share)
        .map(([n, , prefix]) => [prefix + rows.PAST_KEYS, ranges[Number(n) - 1][1]]);
      yield found.map(([, , prefix, long]) => rows.textOf(long ?? (prefix as string).slice(4, -2)));
    }
  }

  /** Reads no value. Resolves to nothing if the damage is in the row itself. */
  private async firstKey(prefix: string, from: string): Promise<Key | undefined> {
    const statement = { text: FIRST_KEY, values: [from, prefix + rows.PAST_KEYS] };
    const row = (await this.database.insist([BY_INDEX, statement]).catch(() => []))[1]?.[0];
    return row && keyIn(prefix, row[0] as string, row[1]);
  }

  private valueOf([, , hex]: Row): Buffer {
    const value = Buffer.from(hex as string, 'hex');
    this.counters.valuesRead++;
    this.counters.bytesRead += value.length;
    return value;
  }

  private request(from: string, to: string, limit: number, maxBytes: number): Promise<Row[]> {
    return new Promise((resolve, reject) => {
      this.waiting.push({
        from,
        to,
        limit: Math.min(limit, Number.MAX_SAFE_INTEGER),
        maxBytes,
        found: [],
        resolve,
        reject,
      });
      this.rounds ??= this.readAll();
    });
  }

  private async readAll(): Promise<void> {
    let most = MAX_ROUND;
    do {
      await yieldToLoop();
      const round = this.waiting.splice(0, most);
      const postponed = await this.answer(round);
      this.waiting.unshift(...postponed);
      // The server measures what it postpones, so it is not asked for much more than will fit.
      most = Math.min(
        MAX_ROUND,
        2 * (postponed.length > 0 ? round.length - postponed.length : most),
      );
    } while (this.waiting.length > 0);
    this.rounds = undefined;
  }

  /** Settles the requests of one round trip, but for those that it returns, which did not fit. */
  private async answer(round: readonly Request[]): Promise<Request[]> {
    const kinds = [
      { requests: round.filter(({ limit }) => limit > 0), text: PAGES },
      { requests: round.filter(({ limit }) => limit === 0), text: EXTENTS },
    ].filter(({ requests }) => requests.length > 0);
    this.counters.reads++;
    try {
      const statements = kinds.map(({ requests, text }) => ({ text, values: columnsOf(requests) }));
      const [, ...results] = await this.database.insist([BY_INDEX, ...statements]);
      for (const [index, { requests }] of kinds.entries()) {
        for (const row of results[index]) requests[Number(row[0]) - 1].found.push(row);
      }
    } catch (error) {
      const hasMetDamage = error instanceof DatabaseFailure && DAMAGED.test(error.sqlState ?? '');
      // One damaged row fails the whole statement, and must not fail those who shared it.
      if (hasMetDamage && round.length > 1) {
        const half = round.length >>> 1;
        const first = await this.answer(round.slice(0, half));
        return first.concat(await this.answer(round.slice(half)));
      }
      const reason = hasMetDamage ? new PostlaneError('STORE_CORRUPT', error.message) : error;
      for (const { reject } of round) reject(reason);
      return [];
    }
    const postponed: Request[] = [];
    for (const request of round) {
      if (!isPostponed(request)) request.resolve(request.found);
      else postponed.push({ ...request, found: [] });
    }
    return postponed;
  }
}

const keyIn = (prefix: string, id: string, longKey: string | null): Key =>
  longKey === null ? rows.keyOf(id.slice(prefix.length)) : rows.textOf(longKey);

/** Such a page comes as one row with no value. */
const isPostponed = ({ limit, found }: Request): boolean => limit > 0 && found[0]?.[2] === null;

const columnsOf = (requests: readonly Request[]): string[] =>
  (['from', 'to', 'limit', 'maxBytes'] as const).map((name) =>
    rows.list(requests.map((request) => request[name])),
  );

const REQUESTS = `unnest($1::text[], $2::text[], $3::bigint[], $4::float8[])
  WITH ORDINALITY AS request (start, stop, most, most_bytes, n)`;

const FIRST_KEY = `
  SELECT encode(id, 'hex'), encode(long_key, 'hex') FROM entries
  WHERE id >= decode($1, 'hex') AND id < decode($2, 'hex') ORDER BY id LIMIT 1`;

const OWNERS = `
  WITH RECURSIVE hop (n, step, prefix, long_owner, next, stop) AS (
    SELECT n, 0, NULL::bytea, NULL::bytea, decode(start, 'hex'), decode(stop, 'hex')
    FROM unnest($1::text[], $2::text[]) WITH ORDINALITY AS r (start, stop, n)
    UNION ALL
    SELECT n, step + 1, e.prefix, e.long_owner, e.prefix || ${rows.bytea(rows.PAST_KEYS)}, stop
    FROM hop, LATERAL (
      SELECT substr(id, 1, position(${rows.bytea('ff')} IN id)) AS prefix, long_owner
      FROM entries WHERE id >= next AND id < stop ORDER BY id LIMIT 1
    ) AS e WHERE step < $3::integer
  )
  SELECT n, step, encode(prefix, 'hex'), encode(long_owner, 'hex') FROM hop WHERE step > 0`;

// Measuring a value does not fetch it.
const PAGES = `
  SELECT n, encode(id, 'hex'), CASE WHEN fits THEN encode(value, 'hex') END, expires_at,
    CASE WHEN fits THEN encode(long_key, 'hex') END
  FROM (
    SELECT n, page.*, sum(weight) OVER (ORDER BY n, place) - page_weight < ${ROUND_BYTES} AS fits
    FROM ${REQUESTS}, LATERAL (
      SELECT id, value, expires_at, long_key, weight, row_number() OVER so_far AS place,
        sum(octet_length(value)) OVER so_far AS bytes, sum(weight) OVER so_far AS page_weight
      FROM entries, LATERAL (
        SELECT octet_length(id) + octet_length(value) + coalesce(octet_length(long_key), 0)
      ) AS measured (weight)
      WHERE id >= decode(start, 'hex') AND id < decode(stop, 'hex')
      WINDOW so_far AS (ORDER BY id ROWS UNBOUNDED PRECEDING) ORDER BY id LIMIT most
    ) AS page
    WHERE place = 1 OR bytes <= most_bytes
  ) AS round
  WHERE fits OR place = 1 ORDER BY n, place`;

const EXTENTS = `
  SELECT n,
    (SELECT count(*) FROM entries WHERE id >= decode(start, 'hex') AND id < decode(stop, 'hex')),
    (SELECT encode(id, 'hex') FROM entries
     WHERE id >= decode(start, 'hex') AND id < decode(start || '${rows.TEXT_KEY}', 'hex')
     ORDER BY id DESC LIMIT 1)
  FROM ${REQUESTS}`;
