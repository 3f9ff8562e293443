import type {
  Attributes,
  BatchObservableCallback,
  Meter,
  MeterProvider,
  MetricOptions,
  Observable,
  ObservableCallback,
} from '@opentelemetry/api';
import { setImmediate, setTimeout } from '../../mailboxes/timers.ts';
import { TelemetrySender } from '../threads/telemetry-sender.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import {
  DECLARE,
  type Declaration,
  keyOf,
  MEASURE,
  type Measurement,
  OBSERVE,
} from './metric-import.ts';
import { copyInto } from './worker-span.ts';

const MAX_INSTRUMENTS = 10_000;
/** Of those that wait for the main thread, and of those in one round of callbacks. */
const MAX_MEASUREMENTS = 100_000;
const MAX_BACKLOG_BYTES = 8 * 2 ** 20;
const RETRY_MS = 10;
/** The id of an instrument past the limit. */
const NONE = -1;

/** A worker's stand-in for the main thread's meter provider. */
export class WorkerMeterProvider implements MeterProvider {
  private readonly runtime: ThreadRuntime;
  private readonly sender: TelemetrySender;
  private readonly ids = new Map<string, number>();
  private readonly observables = new WeakMap<Observable, number>();
  private readonly callbacks = new Map<number, Set<ObservableCallback>>();
  private readonly batchCallbacks = new Map<BatchObservableCallback, Set<Observable>>();
  /** While the main thread is behind, measurements are merged here. */
  private readonly waiting = new Map<string, Measurement>();

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
    this.sender = new TelemetrySender(runtime, MAX_BACKLOG_BYTES, 'A worker dropped measurements');
    runtime.rpc.provide(OBSERVE, () => this.observe());
  }

  getMeter(name: string, version?: string, options?: { schemaUrl?: string }): Meter {
    const scope: Declaration['scope'] = [name, version, { schemaUrl: options?.schemaUrl }];
    const synchronous = (kind: Declaration['kind']) => (name: string, options?: MetricOptions) => {
      const id = this.declare(scope, kind, name, options);
      const record = (value: number, attributes?: Attributes): void =>
        this.measure(kind, [id, value, copyInto({}, attributes), 1]);
      return { add: record, record };
    };
    const observable = (kind: Declaration['kind']) => (name: string, options?: MetricOptions) =>
      this.observable(this.declare(scope, kind, name, options));
    const { batchCallbacks } = this;
    return {
      createCounter: synchronous('Counter'),
      createUpDownCounter: synchronous('UpDownCounter'),
      createHistogram: synchronous('Histogram'),
      createGauge: synchronous('Gauge'),
      createObservableCounter: observable('ObservableCounter'),
      createObservableUpDownCounter: observable('ObservableUpDownCounter'),
      createObservableGauge: observable('ObservableGauge'),
      addBatchObservableCallback(callback, observables) {
        const known = batchCallbacks.get(callback) ?? [];
        batchCallbacks.set(callback, new Set([...known, ...observables]));
      },
      removeBatchObservableCallback(callback, observables) {
        const known = batchCallbacks.get(callback);
        for (const each of observables) known?.delete(each);
        if (known?.size === 0) batchCallbacks.delete(callback);
      },
    };
  }

  private declare(
    scope: Declaration['scope'],
    kind: Declaration['kind'],
    name: string,
    { description, unit, valueType, advice }: MetricOptions = {},
  ): number {
    const key = JSON.stringify({
      scope,
      kind,
      name,
      options: { description, unit, valueType, advice },
    });
    const known = this.ids.get(key);
    const id = known ?? this.ids.size;
    if (id >= MAX_INSTRUMENTS) return NONE;
    if (known === undefined) this.runtime.rpc.notify(0, DECLARE, { ...JSON.parse(key), id });
    this.ids.set(key, id);
    return id;
  }

  private measure(kind: Declaration['kind'], measurement: Measurement): void {
    const { waiting, sender } = this;
    const [id, value, attributes] = measurement;
    // The SDK passes over these too.
    if (typeof value !== 'number' || (kind === 'Counter' && value < 0)) return;
    if (id === NONE) sender.drop(1);
    else if (waiting.size === 0 && !this.runtime.port.writerTo(0).isSpilling) {
      sender.send(MEASURE, [measurement]);
    } else {
      if (waiting.size === 0) setImmediate(this.flush);
      const key = `${id} ${kind === 'Histogram' ? value : ''} ${keyOf(attributes)}`;
      const earlier = waiting.get(key);
      if (earlier && kind === 'Histogram') earlier[3]++;
      else if (earlier) earlier[1] = kind === 'Gauge' ? value : earlier[1] + value;
      else if (waiting.size < MAX_MEASUREMENTS) waiting.set(key, measurement);
      else sender.drop(1);
    }
  }

  private readonly flush = (): void => {
    const { waiting, sender } = this;
    if (sender.isFull) setTimeout(this.flush, RETRY_MS);
    else {
      sender.send(MEASURE, [...waiting.values()], waiting.size);
      waiting.clear();
    }
  };

  private observable(id: number): Observable {
    const callbacks = this.callbacks.get(id) ?? new Set();
    const observable: Observable = {
      addCallback: (callback) => void callbacks.add(callback),
      removeCallback: (callback) => void callbacks.delete(callback),
    };
    this.callbacks.set(id, callbacks);
    this.observables.set(observable, id);
    return observable;
  }

  private async observe(): Promise<Measurement[]> {
    const found = new Map<string, Measurement>();
    const note = (id: number | undefined, value: number, given?: Attributes): void => {
      if (id === undefined || typeof value !== 'number') return;
      const attributes = copyInto({}, given);
      if (id === NONE || found.size >= MAX_MEASUREMENTS) this.sender.drop(1);
      else found.set(`${id} ${keyOf(attributes)}`, [id, value, attributes, 1]);
    };
    const singles = [...this.callbacks].flatMap(([id, callbacks]) =>
      Array.from(callbacks, async (callback) => callback({ observe: note.bind(undefined, id) })),
    );
    const batches = Array.from(this.batchCallbacks, async ([callback, own]) =>
      callback({
        observe: (observable, ...rest) => {
          if (own.has(observable)) note(this.observables.get(observable), ...rest);
        },
      }),
    );
    for (const result of await Promise.allSettled([...singles, ...batches])) {
      if (result.status === 'fulfilled') continue;
      this.runtime.env.hooks.logger.warn({ err: result.reason }, "A metric's callback threw");
    }
    return [...found.values()];
  }
}
