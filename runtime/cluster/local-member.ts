import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Source } from '../../mailboxes/recoverable/postgres/connections.ts';
import { Database } from '../../mailboxes/recoverable/postgres/database.ts';
import { Membership, type Rival } from '../../mailboxes/recoverable/postgres/membership.ts';
import { PostgresStore } from '../../mailboxes/recoverable/postgres/postgres-store.ts';
import { SHARDS } from '../../mailboxes/recoverable/postgres/rows.ts';
import { prepareSchema } from '../../mailboxes/recoverable/postgres/schema.ts';
import { sleep } from '../../mailboxes/timers.ts';
import { Renewal } from './lease-renewer.ts';
import { type Settings, surveyMs } from './options.ts';
import { type Tenant, Tenure } from './shard-balancer.ts';

/** A process's place in a cluster. Closing the store gives it up. */
export interface Seat {
  /** Tells this schema from every other. */
  readonly cluster: string;
  readonly database: Database;
  readonly membership: Membership;
  readonly store: PostgresStore;
  readonly renewal: Renewal;
  /** Starts taking shards for `tenant`. Call it once. */
  occupy(tenant: Tenant): Tenure;
}

/** Opens the schema and joins its cluster, as `node` or else as its only member. */
export async function takeSeat(
  source: Source,
  settings: Settings,
  node?: { readonly name: string; readonly url: string },
): Promise<Seat> {
  const database = new Database(source, settings);
  const identity = { id: randomUUID(), name: node?.name, url: node?.url };
  const membership = new Membership(database, identity, settings.leaseMs);
  let cluster: string;
  try {
    cluster = await prepareSchema(database);
    if (node) await membership.succeed();
    await outlastRivals(database, membership, settings);
  } catch (error) {
    database.close();
    throw error;
  }
  const renewal = new Renewal(membership, source, settings);
  let tenure: Tenure | undefined;
  const store = new PostgresStore(database, async () => {
    await Promise.all([tenure?.stop(), renewal.stop()]);
    await membership.leave();
  });
  const occupy = (tenant: Tenant): Tenure => {
    tenure = new Tenure({ database, membership, store }, settings, tenant);
    return tenure;
  };
  return { cluster, database, membership, store, renewal, occupy };
}

/** A seat that holds every shard, for work on a whole store with no actors running. */
export async function takeWholeStore(source: Source, settings: Settings): Promise<Seat> {
  const seat = await takeSeat(source, settings);
  const { store } = seat;
  try {
    await new Promise<void>((resolve, reject) => {
      const tenant: Tenant = {
        gained: () => store.held.length === SHARDS && resolve(),
        release: async () => {},
        fenced: () => {},
        restart: async () => {},
        surveyed: () => {},
        failed: reject,
      };
      void seat.occupy(tenant).start();
    });
  } catch (error) {
    await store.close();
    throw error;
  }
  return seat;
}

/** Joins once every rival has expired. One that renews its lease meanwhile is alive: an error. */
async function outlastRivals(
  database: Database,
  membership: Membership,
  settings: Settings,
): Promise<void> {
  const firstSeen = new Map<string, string>();
  for (let rivals = await membership.join(); rivals.length > 0; rivals = await membership.join()) {
    for (const rival of rivals) {
      if ((firstSeen.get(rival.id) ?? rival.until) !== rival.until) {
        throw refusal(database, membership.identity.name, rival);
      }
      firstSeen.set(rival.id, rival.until);
    }
    await sleep(surveyMs(settings) / 4);
  }
}

function refusal({ label }: Database, name: string | undefined, rival: Rival): PostlaneError {
  if (name !== undefined && name === rival.name) {
    const text = `A running node of the ${label} is already named ${JSON.stringify(name)}. Give each node a name of its own.`;
    return new PostlaneError('NAME_TAKEN', text);
  }
  return new PostlaneError(
    'STORE_LOCKED',
    `The ${label} is in use by another process. Stop that one, use another schema, or give both the \`node\` option so that they form a cluster.`,
  );
}
