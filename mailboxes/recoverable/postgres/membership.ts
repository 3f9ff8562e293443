import pg from 'pg';
import type { Database } from './database.ts';
import type { Row } from './round-trip.ts';
import { list } from './rows.ts';
import { DURABLY } from './schema.ts';

/** One run of one process. Without a name it has no links, and must be the only member. */
export interface Identity {
  readonly id: string;
  readonly name: string | undefined;
  readonly url: string | undefined;
}

export interface Member extends Identity {
  readonly isLeaving: boolean;
}

export interface Lease {
  /** A member's id. It may have expired, or be gone. */
  readonly owner: string | undefined;
  readonly epoch: number;
  /** It has no owner, or has run out and this member may take it over. */
  readonly isFree: boolean;
}

/** The cluster at one moment. */
export interface Survey {
  /** Oldest first. */
  readonly members: readonly Member[];
  /** By shard. */
  readonly leases: readonly Lease[];
  /** By the database's clock, in milliseconds since 1970. */
  readonly at: number;
}

/** A member that cannot share the schema with this one. `until` changes when it renews. */
export interface Rival {
  readonly id: string;
  readonly name: string | undefined;
  readonly until: string;
}

/** One member's statements on the members and shards tables. All times are the database's. */
export class Membership {
  readonly identity: Identity;
  private readonly database: Database;
  private readonly me: string;
  private readonly lease: string;
  /**
   * Whether `expires_at` has passed, in the eyes of this member. One whose own lease ran out may
   * have seen the database go down, so it first gives the others half a lease to come back too.
   */
  private readonly hasExpired: string;

  constructor(database: Database, identity: Identity, leaseMs: number) {
    this.database = database;
    this.identity = identity;
    this.me = `${pg.escapeLiteral(identity.id)}::uuid`;
    this.lease = `interval '${leaseMs} milliseconds'`;
    this.hasExpired = `(expires_at < now() AND EXISTS (
      SELECT FROM members WHERE id = ${this.me} AND steady_at <= now() AND expires_at > now()))`;
  }

  /** Becomes a member, unless there are rivals. */
  async join(): Promise<Rival[]> {
    const { me, lease } = this;
    const { name = null, url = null } = this.identity;
    const isRival = `id <> ${me} AND coalesce(name = $1::text, true)`;
    const [, , , , rivals] = await this.database.retryBriefly([
      // Among bound statements, a bare `LOCK` is refused for want of a `BEGIN`.
      'DO $$ BEGIN LOCK members IN EXCLUSIVE MODE; END $$',
      { text: `DELETE FROM members WHERE ${isRival} AND expires_at < now()`, values: [name] },
      `DELETE FROM writers WHERE id IN (
         SELECT id FROM writers WHERE written_at < now() - interval '30 days' FOR UPDATE SKIP LOCKED)`,
      {
        text: `INSERT INTO members SELECT ${me}, $1::text, $2::text, now(), now() + ${lease}, now()
          WHERE NOT EXISTS (SELECT FROM members WHERE ${isRival}) ON CONFLICT DO NOTHING`,
        values: [name, url],
      },
      { text: `SELECT id, name, expires_at FROM members WHERE ${isRival}`, values: [name] },
    ]);
    return rivals.map(([id, name, until]) => ({ id, name: name ?? undefined, until }) as Rival);
  }

  /** Ends the leases of an earlier run with this name and address: its port is now ours. */
  async succeed(): Promise<void> {
    const { name = null, url = null } = this.identity;
    const text = `WITH gone AS (
        DELETE FROM members WHERE id <> ${this.me} AND name = $1 AND url = $2 RETURNING id
      ) UPDATE shards SET expires_at = '-infinity' WHERE owner IN (SELECT id FROM gone)`;
    await this.database.retryBriefly([{ text, values: [name, url] }]);
  }

  /** A lease that has run out is renewed too, if nobody has taken it: its epoch still stands. */
  async renew(): Promise<void> {
    const { me, lease } = this;
    await this.database.run([
      `UPDATE members SET expires_at = now() + ${lease},
         steady_at = CASE WHEN expires_at < now() THEN now() + ${lease} / 2 ELSE steady_at END
       WHERE id = ${me}`,
      `UPDATE shards SET expires_at = now() + ${lease} WHERE shard IN (
         SELECT shard FROM shards JOIN members ON id = owner WHERE owner = ${me}
         FOR NO KEY UPDATE OF shards SKIP LOCKED)`,
    ]);
  }

  /** Removes members that have expired, and looks. */
  survey(): Promise<Survey> {
    return this.surveyAfter(
      `DELETE FROM members WHERE id IN (
         SELECT id FROM members WHERE ${this.hasExpired} FOR UPDATE SKIP LOCKED)`,
    );
  }

  /** Takes up to `count` free shards. One with a commit under way is left for the next try. */
  claim(count: number): Promise<Survey> {
    const { me, lease, hasExpired } = this;
    return this.surveyAfter(
      `UPDATE shards SET owner = ${me}, epoch = epoch + 1, expires_at = now() + ${lease}
       WHERE shard = ANY (ARRAY(
         SELECT shard FROM shards
         WHERE (owner IS NULL OR ${hasExpired}) AND EXISTS (SELECT FROM members WHERE id = ${me})
         ORDER BY shard LIMIT ${count} FOR UPDATE SKIP LOCKED))`,
      DURABLY,
    );
  }

  /** Frees the shards that it owns at these epochs, which are by shard. */
  vacate(epochs: readonly number[]): Promise<Survey> {
    return this.surveyAfter(
      `UPDATE shards SET owner = NULL, epoch = epoch + 1
       WHERE owner = ${this.me} AND epoch = ('${list(epochs)}'::bigint[])[shard + 1]`,
    );
  }

  /** Has the others share out all the shards among themselves. */
  announceLeaving(): Promise<Survey> {
    return this.surveyAfter(`UPDATE members SET is_leaving = true WHERE id = ${this.me}`);
  }

  async leave(): Promise<void> {
    await this.database.retryBriefly([
      `DELETE FROM members WHERE id = ${this.me}`,
      `UPDATE shards SET owner = NULL, epoch = epoch + 1 WHERE owner = ${this.me}`,
    ]);
  }

  private async surveyAfter(...changes: string[]): Promise<Survey> {
    const results = await this.database.run([
      ...changes,
      'SELECT id, name, url, is_leaving FROM members ORDER BY joined_at, id',
      `SELECT owner, epoch, owner IS NULL OR ${this.hasExpired}, extract(epoch FROM now())
       FROM shards ORDER BY shard`,
    ]);
    const [members, leases] = results.slice(-2);
    const at = 1000 * Number(leases[0][3]);
    return { members: members.map(memberOf), leases: leases.map(leaseOf), at };
  }
}

const memberOf = ([id, name, url, isLeaving]: Row): Member => ({
  id: id as string,
  name: name ?? undefined,
  url: url ?? undefined,
  isLeaving: isLeaving === 't',
});

const leaseOf = ([owner, epoch, isFree]: Row): Lease => ({
  owner: owner ?? undefined,
  epoch: Number(epoch),
  isFree: isFree === 't',
});
