import { runningOf } from '../../transports/threads/shared-memory.ts';
import type { Folio } from '../persistence/coordinator/actor-entry.ts';
import { Census, type Findings, Ranking } from '../telemetry/stats-collector.ts';
import type {
  ActorStats,
  StoreStats,
  SystemStats,
  ThreadStats,
  WorkerStats,
} from '../telemetry/stats-types.ts';
import { foliosOf } from '../telemetry/stored-source.ts';
import { COUNT, Observer, type ThreadReport } from '../telemetry/thread-monitor.ts';
import { Inquiry } from '../telemetry/worker-query.ts';
import type { Core } from './system-state.ts';

/** The main thread's ways to its own actors, the store's and the workers'. */
interface Lookouts {
  readonly main: Observer;
  readonly store: Census<Folio> | undefined;
  readonly inquiry: Inquiry;
}

const lookouts = new WeakMap<Core, Lookouts>();

/** Rates and ages count from the first call, which comes once the store has opened. */
export function lookoutsOf(core: Core): Lookouts {
  const { site, recovery } = core;
  const known = lookouts.get(core);
  if (known) return known;
  const main = new Observer(site);
  const store = recovery && new Census(foliosOf(recovery), site.stage, true);
  const made = { main, store, inquiry: new Inquiry(site.services) };
  lookouts.set(core, made);
  core.parts.push({
    async close() {
      main.census.close();
      store?.close();
    },
  });
  return made;
}

export async function gatherStats(core: Core): Promise<SystemStats> {
  const { workers, reporter, neighbours } = core;
  const { main, store, inquiry } = lookoutsOf(core);
  const threads = workers.started.toSorted((a, b) => a - b);
  const [here, stored, ...answers] = await Promise.all([
    main.count(),
    store?.take(),
    ...threads.map((thread) => inquiry.ask(thread, COUNT, undefined)),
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
    workers: threads.map((thread, index) => workerStats(core, thread, answers[index])),
    busiest: rank(findings, 'busiest', 'turnsPerSecond'),
    deepest: rank(findings, 'deepest', 'depth'),
    peers: neighbours?.peers() ?? [],
    ...(stored && { store: storeStats(core, stored) }),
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

function workerStats(core: Core, thread: number, report: ThreadReport | undefined): WorkerStats {
  const worker = thread - 1;
  if (report) return { worker, ...figuresOf(report) };
  const [id] = runningOf(core.site.port.fabric, thread);
  if (id === 0 || !core.workers.listening.includes(thread)) return { worker };
  const birth = core.workers.keeper.births().find(({ locator }) => locator.id === id);
  return { worker, blockedBy: birth?.locator.address ?? `#${id}` };
}

function storeStats({ recovery }: Core, { depth, oldestMs }: Findings): StoreStats {
  const { latency } = (recovery as NonNullable<typeof recovery>).ledger.books.writer;
  const ms = (micros: number): number => (latency.count === 0 ? 0 : micros / 1_000);
  const commitMs = {
    mean: ms(latency.mean),
    p50: ms(latency.percentile(50)),
    p99: ms(latency.percentile(99)),
    max: ms(latency.max),
  };
  return { depth, oldestMs, commits: latency.count, commitMs };
}
