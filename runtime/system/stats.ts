import type { Core } from './core.ts';
import { COUNT, count, type ThreadStats } from './duties.ts';

/** What `system.stats()` resolves to. */
export interface SystemStats {
  /** Actors alive on the threads that answered. */
  readonly actors: number;
  readonly deadLetters: number;
  readonly restarts: number;
  readonly workerDeaths: number;
  readonly main: ThreadStats;
  /** Those that have been started. One that is blocked or being replaced has no counters. */
  readonly workers: readonly ({ readonly worker: number } & Partial<ThreadStats>)[];
}

/** How long a worker has to answer. */
const PATIENCE_MS = 1_000;

export async function gatherStats({ site, workers, reporter }: Core): Promise<SystemStats> {
  const countOn = (thread: number): Promise<SystemStats['workers'][number]> =>
    new Promise((resolve) => {
      const answer = (counters?: ThreadStats): void => {
        clearTimeout(timer);
        resolve({ worker: thread - 1, ...counters });
      };
      const timer = setTimeout(answer, PATIENCE_MS);
      site.services.call(thread, COUNT, undefined).then(answer, () => answer());
    });
  const answers = await Promise.all(workers.started.toSorted((a, b) => a - b).map(countOn));
  const main = count(site);
  return {
    actors: answers.reduce((sum, { actors = 0 }) => sum + actors, main.actors),
    deadLetters: reporter.counts.get('dead-letter') ?? 0,
    restarts: reporter.counts.get('restart') ?? 0,
    workerDeaths: reporter.counts.get('worker-died') ?? 0,
    main,
    workers: answers,
  };
}
