import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Source } from '../../mailboxes/recoverable/postgres/connections.ts';
import { Database } from '../../mailboxes/recoverable/postgres/database.ts';
import { Membership, type Rival } from '../../mailboxes/recoverable/postgres/membership.ts';
import { PostgresStore } from '../../mailboxes/recoverable/postgres/postgres-store.ts';
import { SHARDS } from '../../mailboxes/recoverable/postgres/rows.ts';
import { prepareSchema } from '../../mailboxes/recoverable/postgres/schema.ts';
import { sleep } from '../../mailboxes/timers.ts';
import { LeaseRenewer } from './lease-renewer.ts';
import { type Settings, surveyMs } from './options.ts';
import { ShardBalancer, type ShardListener } from './shard-balancer.ts';

/** A process's place in a cluster. Closing the store gives it up. */
export interface LocalMember {
  /** Tells this schema from every other. */
  readonly cluster: string;
  readonly database: Database;
  readonly membership: Membership;
  readonly store: PostgresStore;
  readonly renewer: LeaseRenewer;
  /** Starts taking shards for `listener`. Call it once. */
  occupy(listener: ShardListener): ShardBalancer;
}

/** Opens the schema and joins its cluster, as `node` or else as its only member. */
export async function joinAsMember(
  source: Source,
  settings: Settings,
  node?: { readonly name: string; readonly url: string },
): Promise<LocalMember> {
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
  const renewer = new LeaseRenewer(membership, source, settings);
  let balancer: ShardBalancer | undefined;
  const store = new PostgresStore(database, async () => {
    await Promise.all([balancer?.stop(), renewer.stop()]);
    await membership.leave();
  });
  const occupy = (listener: ShardListener): ShardBalancer => {
    balancer = new ShardBalancer({ database, membership, store }, settings, listener);
    return balancer;
  };
  return { cluster, database, membership, store, renewer, occupy };
}

/** A member that holds every shard, for work on a whole store with no actors running. */
export async function takeWholeStore(source: Source, settings: Settings): Promise<LocalMember> {
  const localMember = await joinAsMember(source, settings);
  const { store } = localMember;
  try {
    await new Promise<void>((resolve, reject) => {
      const listener: ShardListener = {
        gained: () => store.held.length === SHARDS && resolve(),
        release: async () => {},
        fenced: () => {},
        restart: async () => {},
        surveyed: () => {},
        failed: reject,
      };
      void localMember.occupy(listener).start();
    });
  } catch (error) {
    await store.close();
    throw error;
  }
  return localMember;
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
