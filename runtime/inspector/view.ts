import type { Subscription } from 'rxjs';
import type { SystemEvent } from '../actor/events.ts';
import { gatherStats, statsSourcesOf } from '../system/stats.ts';
import type { SystemState } from '../system/system-state.ts';
import { compareKeys, listEntries, PAGE_ROWS, shortened } from '../telemetry/actor-tree.ts';
import type { ActorStats } from '../telemetry/stats-types.ts';
import { LIST } from '../telemetry/thread-monitor.ts';
import type { List, Listing, State } from './browser/protocol.ts';
import { RecentEvents } from './recent-events.ts';

const FAILURES = new Set<SystemEvent['type']>([
  'restart',
  'actor-failed',
  'error',
  'worker-died',
  'store-failed',
  'peer-down',
]);

const withShortNames = (actors: readonly ActorStats[]): ActorStats[] =>
  actors.map((actor) => ({ ...actor, address: shortened(actor.address) }));

/** What the inspector may know of a system. It looks at actors only when asked. */
export class View {
  private readonly systemState: SystemState;
  private readonly failures = new RecentEvents();
  private readonly deadLetters = new RecentEvents();
  private readonly subscription: Subscription;

  constructor(systemState: SystemState) {
    this.systemState = systemState;
    this.subscription = systemState.reporter.events.subscribe((event) => {
      if (event.type === 'dead-letter') this.deadLetters.add(event);
      else if (FAILURES.has(event.type)) this.failures.add(event);
    });
  }

  async state(): Promise<State> {
    const { node, url } = this.systemState.runtime.home;
    const stats = await gatherStats(this.systemState);
    const busiest = withShortNames(stats.busiest);
    return {
      node,
      url,
      stats: { ...stats, busiest, deepest: withShortNames(stats.deepest) },
      failures: this.failures.latest,
      deadLetters: this.deadLetters.latest,
    };
  }

  /** A page for each list. A parent's children may be on any thread, so all are asked. */
  async pages(lists: List[]): Promise<Listing[]> {
    const { systemState } = this;
    const { main, store, query } = statsSourcesOf(systemState);
    const stored = lists.filter((list) => list.stored);
    const others = lists.filter((list) => !list.stored);
    const [ofStore, ...ofThreads] = await Promise.all([
      store && listEntries(store, stored),
      main.list(others),
      ...systemState.workers.started.map((thread) => query.ask(thread, LIST, others)),
    ]);
    return lists.map((list) => {
      const parts = list.stored
        ? [ofStore?.[stored.indexOf(list)]]
        : ofThreads.map((pages) => pages?.[others.indexOf(list)]);
      const rows = parts.flatMap((part) => part?.rows ?? []);
      return {
        total: parts.reduce((sum, part) => sum + (part?.total ?? 0), 0),
        rows: rows.sort((a, b) => compareKeys(a.key, b.key)).slice(0, PAGE_ROWS),
        limit: PAGE_ROWS,
        hasMore: rows.length > PAGE_ROWS,
      };
    });
  }

  close(): void {
    this.subscription.unsubscribe();
  }
}
