import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createSystem, distributed, fileStore, inMemory, recoverable, waitFree } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { afterAll, beforeAll, describe, onTestFinished } from 'vitest';
import { isLongRun } from '../../support/campaign.ts';
import { usePostgres } from '../../support/postgres.ts';

/** Where an actor runs, as seen from the main thread of the system that spawns it. */
export interface Placement {
  readonly name: string;
  readonly mailbox: 'inMemory' | 'waitFree' | 'distributed' | 'recoverable';
  readonly onWorker?: boolean;
  readonly onNode?: boolean;
  readonly inCluster?: boolean;
}

const ALL: readonly Placement[] = [
  { name: 'this thread', mailbox: 'inMemory' },
  { name: 'this thread, waitFree', mailbox: 'waitFree' },
  { name: 'a worker, inMemory', mailbox: 'inMemory', onWorker: true },
  { name: 'a worker, waitFree', mailbox: 'waitFree', onWorker: true },
  { name: 'another node', mailbox: 'inMemory', onNode: true },
  { name: 'another node’s worker', mailbox: 'inMemory', onNode: true, onWorker: true },
  { name: 'distributed here', mailbox: 'distributed' },
  { name: 'distributed on a worker', mailbox: 'distributed', onWorker: true },
  { name: 'distributed on another node', mailbox: 'distributed', onNode: true },
  { name: 'stored here', mailbox: 'recoverable' },
  { name: 'stored on a worker', mailbox: 'recoverable', onWorker: true },
  { name: 'stored on another node', mailbox: 'recoverable', onNode: true },
  { name: 'a cluster', mailbox: 'recoverable', inCluster: true },
];

/** These only combine two others, and are left to the long run. */
const COMBINED = [
  'this thread, waitFree',
  'distributed on a worker',
  'distributed on another node',
];

export const placements = ALL.filter(({ name }) => isLongRun || !COMBINED.includes(name));

const [here, , worker, , node] = ALL;

/** Where the other party to a test runs: its sender, parent or watcher. */
export const parties: readonly Placement[] = [here, worker, node];

/** The parties, less another node where that only mirrors a placement on another node. */
export const partiesTo = ({ mailbox, onWorker, onNode }: Placement) =>
  !onNode && (mailbox === 'waitFree' || (onWorker && mailbox !== 'inMemory'))
    ? parties
    : [here, worker];

/** Whether an actor at `placement` gets what `sender` sends it without a copy. */
export const isByReference = (placement: Placement, sender: Placement) =>
  placement.mailbox === 'inMemory' &&
  placement.onWorker === sender.onWorker &&
  placement.onNode === sender.onNode;

const MAILBOXES = { inMemory, waitFree, distributed, recoverable } as Record<string, any>;
const LINKS = { secret: 'only for tests', listen: { port: 0 }, minRedialMs: 2, maxRedialMs: 50 };

/** Two joined nodes in this process, each with a worker and a store: its own, or their cluster's. */
async function startNodes(actors: any[], clusterStore?: () => unknown) {
  const directory = mkdtempSync(join(tmpdir(), 'postlane-conformance-'));
  const events: any[] = [];
  const start = async (name: string) => {
    const system: any = await createSystem({
      workers: 1,
      logger: false,
      actors,
      node: { name, ...LINKS },
      store: clusterStore?.() ?? fileStore(join(directory, name)),
    } as any);
    system.events.subscribe((event: any) => events.push(event));
    return system;
  };
  const [near, far] = await Promise.all([start('near'), start('far')]);
  await near.connect(far.url);
  const close = async () => {
    await Promise.allSettled([near, far].map((system) => system.shutdown({ timeoutMs: 500 })));
    rmSync(directory, { recursive: true, force: true });
  };
  return { near, far, actors, events, close };
}

type Nodes = Awaited<ReturnType<typeof startNodes>>;

/** What one test has of its nodes. */
function fixtureOf({ near, far, actors, events }: Nodes, placement: Placement) {
  const addresses = new Set<string>();
  const definitionOf = (kind: string, { onWorker } = placement) =>
    actors.find(({ name }) => name === `${kind}-${onWorker ? 'worker' : 'here'}`);
  /** Has `eventsOf` cover an actor that the test did not spawn itself, such as a child. */
  const track = (ref: any) => {
    addresses.add(ref.address);
    return ref;
  };
  /** Starts an actor of one of the file's kinds, by default at the placement under test. */
  const spawn = async (kind: string, { at = placement, args, mailbox, name }: any = {}) => {
    const ref = await near.spawn(definitionOf(kind, at), {
      name: name ?? randomUUID(),
      args,
      place: at.onNode ? { node: 'far' } : at.onWorker ? 'worker' : 'here',
      mailbox: MAILBOXES[at.mailbox](mailbox),
    });
    return track(ref);
  };
  /** Starts a pool at the placement under test, by default of two members. */
  const pool = async (kind: string, { mailbox, ...options }: any = {}) => {
    const started = await near.pool(definitionOf(kind), {
      size: 2,
      place: placement.onNode ? { nodes: ['far'] } : placement.onWorker ? 'worker' : 'here',
      mailbox: MAILBOXES[placement.mailbox](mailbox),
      ...options,
    });
    started.members.forEach(track);
    return started;
  };
  return {
    spawn,
    pool,
    track,
    definitionOf,
    near,
    far,
    /** The node that runs the actors under test. In a cluster either may. */
    home: placement.onNode ? far : near,
    /** Both nodes' events about this test's actors. */
    eventsOf: (type: string) =>
      events.filter((event) => event.type === type && addresses.has(event.address)),
  };
}

export type Fixture = ReturnType<typeof fixtureOf>;

export interface Suite {
  readonly placement: Placement;
  /** On nodes that the file's tests share, because workers are slow to start. */
  shared(): Fixture;
  /** On nodes of the test's own, which it may shut down. */
  fresh(): Promise<Fixture>;
}

interface SuiteOptions {
  /** Default: all. */
  applies?(placement: Placement): unknown;
  /** For tests that mostly wait. They must take `expect` and `onTestFinished` from their context. */
  readonly concurrent?: boolean;
}

/** Suites with the same actors share their nodes, by whether those are a cluster. */
const sharedNodes = new WeakMap<any[], Map<boolean, Nodes>>();

/** Runs the same tests on every placement. */
export function onEveryPlacement(
  actors: any[],
  define: (suite: Suite) => void,
  { applies = () => true, concurrent = false }: SuiteOptions = {},
) {
  const chosen = placements.filter(applies);
  const postgres = chosen.some(({ inCluster }) => inCluster) ? usePostgres() : undefined;
  const start = ({ inCluster }: Placement) => {
    const schema = postgres?.newSchema();
    return startNodes(
      actors,
      inCluster ? () => postgresStore(postgres!.pool, { schema }) : undefined,
    );
  };
  const started = sharedNodes.get(actors) ?? new Map<boolean, Nodes>();
  sharedNodes.set(actors, started);
  beforeAll(async () => {
    const needed = new Map(chosen.map((placement) => [placement.inCluster === true, placement]));
    const missing = [...needed].filter(([key]) => !started.has(key));
    await Promise.all(
      missing.map(async ([key, placement]) => started.set(key, await start(placement))),
    );
  });
  afterAll(async () => {
    const running = [...started.values()];
    started.clear();
    await Promise.all(running.map((nodes) => nodes.close()));
  });
  describe.each(chosen)('$name', { concurrent, tags: ['campaign'] }, (placement) => {
    const key = placement.inCluster === true;
    define({
      placement,
      shared: () => fixtureOf(started.get(key)!, placement),
      async fresh() {
        const nodes = await start(placement);
        onTestFinished(nodes.close);
        return fixtureOf(nodes, placement);
      },
    });
  });
}
