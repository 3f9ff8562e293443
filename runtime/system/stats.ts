import { runningOf } from '../../transports/threads/shared-memory.ts';
import type { ActorEntry } from '../persistence/coordinator/actor-entry.ts';
import { type Findings, Ranking, StatsCollector } from '../telemetry/stats-collector.ts';
import type {
  ActorStats,
  StoreStats,
  SystemStats,
  ThreadStats,
  WorkerStats,
} from '../telemetry/stats-types.ts';
import { storedSourceOf } from '../telemetry/stored-source.ts';
import { COUNT, ThreadMonitor, type ThreadReport } from '../telemetry/thread-monitor.ts';
import { WorkerQuery } from '../telemetry/worker-query.ts';
import type { SystemState } from './system-state.ts';

/** The main thread's ways to its own actors, the store's and the workers'. */
interface StatsSources {
  readonly main: ThreadMonitor;
  readonly store: StatsCollector<ActorEntry> | undefined;
  readonly query: WorkerQuery;
}

const statsSources = new WeakMap<SystemState, StatsSources>();

/** Rates and ages count from the first call, which comes once the store has opened. */
export function statsSourcesOf(state: SystemState): StatsSources {
  const { runtime, persistence } = state;
  const known = statsSources.get(state);
  if (known) return known;
  const main = new ThreadMonitor(runtime);
  const store = persistence && new StatsCollector(storedSourceOf(persistence), runtime.env, true);
  const made = { main, store, query: new WorkerQuery(runtime.rpc) };
  statsSources.set(state, made);
  state.subsystems.push({
    async close() {
      main.collector.close();
      store?.close();
    },
  });
  return made;
}

export async function gatherStats(state: SystemState): Promise<SystemStats> {
  const { workers, reporter, remoting } = state;
  const { main, store, query } = statsSourcesOf(state);
  const threads = workers.started.toSorted((a, b) => a - b);
  const [here, stored, ...answers] = await Promise.all([
    main.count(),
    store?.take(),
    ...threads.map((thread) => query.ask(thread, COUNT, undefined)),
  ]);
  const reports = [here, ...answers.filter((answer) => answer !== undefined)];
  const findings: Findings[] = stored ? [...reports, stored] : reports;
  return {
    actors: sum(reports, 'actors'),
    turns: sum(reports, 'turns'),
    turnsPerSecond: sum(reports, 'turnsPerSecond'),
    depth: sum(findings, 'depth'),
    oldestMs: Math.max(...findings.map(({ oldestMs }) => oldestMs)),
    deadLetters: reporter.counts.get('dead-letter') ?? 0,
    restarts: reporter.counts.get('restart') ?? 0,
    workerDeaths: reporter.counts.get('worker-died') ?? 0,
    main: figuresOf(here),
    workers: threads.map((thread, index) => workerStats(state, thread, answers[index])),
    busiest: rank(findings, 'busiest', 'turnsPerSecond'),
    deepest: rank(findings, 'deepest', 'depth'),
    peers: remoting?.peers() ?? [],
    ...(stored && { store: storeStats(state, stored) }),
  };
}

const sum = <K extends string>(items: readonly Record<K, number>[], key: K): number =>
  items.reduce((total, item) => total + item[key], 0);

const figuresOf = ({ busiest: _, deepest: __, ...figures }: ThreadReport): ThreadStats => figures;

function rank(
  findings: readonly Findings[],
  list: 'busiest' | 'deepest',
  by: 'turnsPerSecond' | 'depth',
): ActorStats[] {
  const ranking = new Ranking((stats) => stats[by]);
  for (const stats of findings.flatMap((each) => each[list])) ranking.offer(stats);
  return ranking.items;
}

function workerStats(
  state: SystemState,
  thread: number,
  report: ThreadReport | undefined,
): WorkerStats {
  const worker = thread - 1;
  if (report) return { worker, ...figuresOf(report) };
  const [id] = runningOf(state.runtime.port.sharedMemory, thread);
  if (id === 0 || !state.workers.listening.includes(thread)) return { worker };
  const spawned = state.workers.supervisor.announcements().find(({ locator }) => locator.id === id);
  return { worker, blockedBy: spawned?.locator.address ?? `#${id}` };
}

function storeStats({ persistence }: SystemState, { depth, oldestMs }: Findings): StoreStats {
  const { latency } = (persistence as NonNullable<typeof persistence>).coordinator.context.writer;
  const ms = (micros: number): number => (latency.count === 0 ? 0 : micros / 1_000);
  const commitMs = {
    mean: ms(latency.mean),
    p50: ms(latency.percentile(50)),
    p99: ms(latency.percentile(99)),
    max: ms(latency.max),
  };
  return { depth, oldestMs, commits: latency.count, commitMs };
}
