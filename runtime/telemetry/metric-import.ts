import type {
  Attributes,
  MeterOptions,
  MetricOptions,
  Observable,
  ObservableResult,
} from '@opentelemetry/api';
import type { SubsystemHost } from '../system/subsystem.ts';
import { service } from '../threads/rpc.ts';
import type { Api } from './api.ts';
import type { SdkGuard } from './sdk-guard.ts';
import { WorkerQuery } from './worker-query.ts';

export type SynchronousKind = 'Counter' | 'UpDownCounter' | 'Histogram' | 'Gauge';
export type ObservableKind = 'ObservableCounter' | 'ObservableUpDownCounter' | 'ObservableGauge';

/** An instrument that was made on a worker. */
export interface Declaration {
  /** Counts up on that worker. */
  readonly id: number;
  readonly scope: [name: string, version: string | undefined, options: MeterOptions];
  readonly kind: SynchronousKind | ObservableKind;
  readonly name: string;
  readonly options: MetricOptions;
}

/** A value of the instrument `id`, and how many times it was recorded. */
export type Measurement = [id: number, value: number, attributes: Attributes, times: number];

export const DECLARE = service<Declaration>('instrument');
export const MEASURE = service<Measurement[]>('measurements');
/** Runs a worker's callbacks. */
export const OBSERVE = service<undefined, Measurement[]>('observe');

/** The same for equal attributes, in whatever order. */
export const keyOf = (attributes: Attributes): string =>
  JSON.stringify(Object.entries(attributes).sort(([a], [b]) => (a < b ? -1 : 1)));

type Sink = (value: number, attributes: Attributes) => void;

/** The observable instruments of one name on all workers, as one. */
interface Merged {
  readonly observable: Observable;
  readonly callback: (result: ObservableResult) => Promise<void>;
  /** What the latest round of callbacks gave, by attributes. */
  readonly points: Map<string, { value: number; attributes: Attributes }>;
}

/** On the main thread: gives the workers' measurements to the SDK, as if they were made here. */
export class MetricImport {
  private readonly api: Api;
  private readonly host: SubsystemHost;
  private readonly guard: SdkGuard;
  private readonly query: WorkerQuery;
  /** By thread and id. A worker's successor declares each id anew before it uses it. */
  private readonly sinks = new Map<number, Sink[]>();
  private readonly merged = new Map<string, Merged>();
  private readonly observers = new Set<number>();
  private round: Promise<void> | undefined = undefined;

  constructor(api: Api, host: SubsystemHost, guard: SdkGuard) {
    this.api = api;
    this.host = host;
    this.guard = guard;
    const { rpc } = host.runtime;
    this.query = new WorkerQuery(rpc);
    rpc.provide(DECLARE, (declaration, from) => {
      const sinks = this.sinks.get(from) ?? [];
      sinks[declaration.id] = guard(() => this.sinkFor(declaration, from)) ?? (() => {});
      this.sinks.set(from, sinks);
    });
    rpc.provide(MEASURE, (measurements, from) => this.record(measurements, from));
  }

  async close(): Promise<void> {
    for (const { observable, callback } of this.merged.values()) {
      this.guard(() => observable.removeCallback(callback));
    }
  }

  private record(measurements: Measurement[], from: number): void {
    const sinks = this.sinks.get(from) as Sink[];
    for (const [id, value, attributes, times] of measurements) {
      this.guard(() => {
        for (let i = 0; i < times; i++) sinks[id](value, attributes);
      });
    }
  }

  private sinkFor({ scope, kind, name, options }: Declaration, from: number): Sink {
    const meter = this.api.metrics.getMeter(...scope);
    if (kind === 'Counter' || kind === 'UpDownCounter') {
      const counter = meter[`create${kind}`](name, options);
      return (value, attributes) => counter.add(value, attributes);
    }
    if (kind === 'Histogram' || kind === 'Gauge') {
      const recorder = meter[`create${kind}`](name, options);
      return (value, attributes) => recorder.record(value, attributes);
    }
    const key = JSON.stringify([scope, kind, name]);
    const merged = this.merged.get(key) ?? this.merge(meter[`create${kind}`](name, options));
    this.merged.set(key, merged);
    this.observers.add(from);
    return (value, attributes) => {
      const point = keyOf(attributes);
      const others = kind === 'ObservableGauge' ? undefined : merged.points.get(point);
      merged.points.set(point, { value: value + (others?.value ?? 0), attributes });
    };
  }

  private merge(observable: Observable): Merged {
    const points: Merged['points'] = new Map();
    const callback = async (result: ObservableResult): Promise<void> => {
      // The SDK calls all callbacks together, and one round serves them.
      this.round ??= this.observe().finally(() => {
        this.round = undefined;
      });
      await this.round;
      for (const { value, attributes } of points.values()) result.observe(value, attributes);
    };
    observable.addCallback(callback);
    return { observable, callback, points };
  }

  private async observe(): Promise<void> {
    const threads = this.host.workers.listening.filter((thread) => this.observers.has(thread));
    const answers = await Promise.all(
      threads.map((thread) => this.query.ask(thread, OBSERVE, undefined)),
    );
    for (const { points } of this.merged.values()) points.clear();
    for (const [index, thread] of threads.entries()) this.record(answers[index] ?? [], thread);
  }
}
