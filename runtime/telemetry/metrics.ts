import type { Attributes, BatchObservableResult, Observable } from '@opentelemetry/api';
import { gatherStats } from '../system/stats.ts';
import type { SystemState } from '../system/system-state.ts';
import { type Api, SCOPE } from './api.ts';
import type { SdkGuard } from './sdk-guard.ts';
import type { SystemStats, ThreadStats } from './stats-types.ts';

type Reading = readonly [value: number | undefined, attributes?: Attributes];

interface Metric {
  readonly name: string;
  readonly unit: string;
  readonly description: string;
  readonly isCounter?: true;
  read(stats: SystemStats): Reading[];
}

const THREAD = 'postlane.thread';
const SECONDS = 1e-3;

const byThread = ({ main, workers }: SystemStats, key: keyof ThreadStats): Reading[] => [
  [main[key], { [THREAD]: 'main' }],
  ...workers.map((each): Reading => [each[key], { [THREAD]: `worker-${each.worker}` }]),
];

const byMailHolder = (stats: SystemStats, key: 'depth' | 'oldestMs'): Reading[] => [
  ...byThread(stats, key),
  [stats.store?.[key], { [THREAD]: 'store' }],
];

const inSeconds = (readings: Reading[]): Reading[] =>
  readings.map(([ms, attributes]) => [ms && ms * SECONDS, attributes]);

// No metric names an actor: there may be millions, and their names come from users.
const METRICS: readonly Metric[] = [
  {
    name: 'actors',
    unit: '{actor}',
    description: 'Actors alive',
    read: (stats) => byThread(stats, 'actors'),
  },
  {
    name: 'turns',
    unit: '{turn}',
    description: 'Messages, timers and hooks run',
    isCounter: true,
    read: (stats) => byThread(stats, 'turns'),
  },
  {
    name: 'mailbox.depth',
    unit: '{message}',
    description: 'Messages waiting',
    read: (stats) => byMailHolder(stats, 'depth'),
  },
  {
    name: 'mailbox.oldest_age',
    unit: 's',
    description: 'How long the oldest message has waited, at least',
    read: (stats) => inSeconds(byMailHolder(stats, 'oldestMs')),
  },
  {
    name: 'restarts',
    unit: '{restart}',
    description: 'Restarts of actors',
    isCounter: true,
    read: ({ restarts }) => [[restarts]],
  },
  {
    name: 'dead_letters',
    unit: '{message}',
    description: 'Messages that were not delivered',
    isCounter: true,
    read: ({ deadLetters }) => [[deadLetters]],
  },
  {
    name: 'worker.deaths',
    unit: '{death}',
    description: 'Deaths of workers',
    isCounter: true,
    read: ({ workerDeaths }) => [[workerDeaths]],
  },
  {
    name: 'workers.silent',
    unit: '{worker}',
    description: 'Workers that did not answer: blocked, starting or being replaced',
    read: ({ workers }) => [[workers.filter(({ turns }) => turns === undefined).length]],
  },
  {
    name: 'peers.connected',
    unit: '{node}',
    description: 'Nodes with a live link',
    read: ({ peers }) => [[peers.filter(({ connected }) => connected).length]],
  },
  {
    name: 'peers.buffered',
    unit: 'By',
    description: 'Sent to other nodes and not yet acknowledged',
    read: ({ peers }) => [[peers.reduce((sum, { bufferedBytes }) => sum + bufferedBytes, 0)]],
  },
  {
    name: 'store.commits',
    unit: '{commit}',
    description: 'Batches made durable',
    isCounter: true,
    read: ({ store }) => [[store?.commits]],
  },
  {
    name: 'store.commit.time',
    unit: 's',
    description: 'Time spent in commits',
    isCounter: true,
    read: ({ store }) => inSeconds([[store && store.commits * store.commitMs.mean]]),
  },
  {
    name: 'store.commit.duration',
    unit: 's',
    description: 'How long commits have taken since the store was opened',
    read: ({ store }) =>
      inSeconds([
        [store?.commitMs.p50, { quantile: 0.5 }],
        [store?.commitMs.p99, { quantile: 0.99 }],
        [store?.commitMs.max, { quantile: 1 }],
      ]),
  },
];

/** Has the global meter provider read `stats()` each time it collects, until shutdown. */
export function offerMetrics(api: Api, state: SystemState, guard: SdkGuard): void {
  const meter = api.metrics.getMeter(SCOPE);
  const { node } = state.runtime.home;
  const common = node === undefined ? {} : { 'postlane.node': node };
  const instruments = METRICS.map(({ name, unit, description, isCounter }): Observable => {
    const create = isCounter ? 'createObservableCounter' : 'createObservableGauge';
    return meter[create](`${SCOPE}.${name}`, { unit, description });
  });
  const collect = async (result: BatchObservableResult): Promise<void> => {
    const stats = await gatherStats(state);
    for (const [index, { read }] of METRICS.entries()) {
      for (const [value, attributes] of read(stats)) {
        if (value === undefined) continue;
        result.observe(instruments[index], value, { ...common, ...attributes });
      }
    }
  };
  meter.addBatchObservableCallback(collect, instruments);
  state.subsystems.push({
    close: async () => guard(() => meter.removeBatchObservableCallback(collect, instruments)),
  });
}
