import type { Cell } from '../actor/cell.ts';
import { service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { listCells } from './actor-tree.ts';
import { CellSource } from './cell-source.ts';
import { type Findings, RateWindow, StatsCollector } from './stats-collector.ts';
import type { Branch, Page } from './stats-types.ts';

/** A thread's counters, and what a walk over its actors found. */
export interface ThreadReport extends Findings {
  readonly actors: number;
  readonly turns: number;
  readonly turnsPerSecond: number;
}

/** Answered at once, so silence means that the thread is blocked. */
export const PING = service<undefined>('ping');
export const COUNT = service<undefined, ThreadReport>('count');
export const LIST = service<Branch[], Page[]>('list');

/** The rate of a total that only grows. */
class Rate {
  private readonly window = new RateWindow();
  private before = 0;

  perSecond(total: number): number {
    const recent = total - this.before;
    const rate = recent / this.window.seconds;
    this.before = total - Math.floor(recent * this.window.shorten());
    return rate;
  }
}

/** Answers the main thread's questions about the actors of one thread. */
export class ThreadMonitor {
  private readonly runtime: ThreadRuntime;
  readonly collector: StatsCollector<Cell>;
  private readonly rate = new Rate();

  constructor(runtime: ThreadRuntime) {
    const { rpc, env } = runtime;
    this.runtime = runtime;
    this.collector = new StatsCollector(new CellSource(runtime), env, false);
    rpc.provide(PING, () => {});
    rpc.provide(COUNT, () => this.count());
    rpc.provide(LIST, (branches) => this.list(branches));
  }

  async count(): Promise<ThreadReport> {
    const { actors, scheduler } = this.runtime.env;
    const { turns } = scheduler;
    const turnsPerSecond = this.rate.perSecond(turns);
    return { actors, turns, turnsPerSecond, ...(await this.collector.take()) };
  }

  list(branches: Branch[]): Promise<Page[]> {
    return listCells(this.runtime, this.collector, branches);
  }
}
