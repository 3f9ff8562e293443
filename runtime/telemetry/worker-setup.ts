import { AsyncLocalStorage } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import type { Context, ContextManager, Span, SpanOptions, Tracer } from '@opentelemetry/api';
import * as api from '@opentelemetry/api';
import { setImmediate } from '../../mailboxes/timers.ts';
import { TelemetrySender } from '../threads/telemetry-sender.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { SCOPE } from './api.ts';
import { BlockingCalls } from './blocking-calls.ts';
import { plainContext, revive } from './plain-span-context.ts';
import { type PropagatorSettings, workerPropagator } from './propagator.ts';
import { sdkGuard } from './sdk-guard.ts';
import { SPANS, type SpanRecord, START_ROOT } from './span-import.ts';
import { traceTurns } from './tracer.ts';
import { WorkerMeterProvider } from './worker-meter.ts';
import { copyInto, epochMs, MAX_ITEMS, plainLink, WorkerSpan } from './worker-span.ts';

/** What a worker is told of the system's telemetry. */
export interface WorkerTelemetry {
  readonly traces: boolean;
  readonly metrics: boolean;
  readonly slots: SharedArrayBuffer;
  readonly propagator: PropagatorSettings;
}

type Scope = Pick<SpanRecord, 'scope' | 'version' | 'schemaUrl'>;

const MAX_BATCH = 128;
/** With this much waiting for the main thread, spans are counted instead of queued. */
const MAX_BACKLOG_BYTES = 8 * 2 ** 20;
const ID_DIGITS = 16;

/**
 * A worker has no SDK, so it gets stand-ins for the parts of the main thread's. Each is refused if
 * the worker has preloaded an SDK, which then keeps the user's own spans and metrics.
 */
export function attach(
  runtime: ThreadRuntime,
  { traces, metrics, slots, propagator }: WorkerTelemetry,
): void {
  const calls = new BlockingCalls(runtime, slots);
  api.context.setGlobalContextManager(contextManager());
  api.propagation.setGlobalPropagator(workerPropagator(api, calls, propagator));
  if (metrics) api.metrics.setGlobalMeterProvider(new WorkerMeterProvider(runtime));
  if (!traces) return;
  const outbox = new SpanOutbox(runtime);
  const getTracer = (scope: string, version?: string, options?: api.TracerOptions): Tracer =>
    new WorkerTracer(outbox, calls, { scope, version, schemaUrl: options?.schemaUrl });
  api.trace.setGlobalTracerProvider({ getTracer });
  traceTurns(api, runtime, getTracer(SCOPE), sdkGuard(runtime.env));
}

function contextManager(): ContextManager {
  const storage = new AsyncLocalStorage<Context>();
  const manager: ContextManager = {
    active: () => storage.getStore() ?? api.ROOT_CONTEXT,
    with: (context, work, self, ...args) => storage.run(context, () => work.apply(self, args)),
    bind(context, target) {
      if (typeof target !== 'function') return target;
      return function (this: unknown, ...args: unknown[]): unknown {
        return storage.run(context, () => target.apply(this, args));
      } as typeof target;
    },
    enable: () => manager,
    disable() {
      storage.disable();
      return manager;
    },
  };
  return manager;
}

/** Sends ended spans to the main thread, a batch for each turn of the event loop. */
class SpanOutbox {
  private readonly sender: TelemetrySender;
  private batch: SpanRecord[] = [];
  private digits = '';

  constructor(runtime: ThreadRuntime) {
    this.sender = new TelemetrySender(runtime, MAX_BACKLOG_BYTES, 'A worker dropped spans');
  }

  newId(): string {
    this.digits ||= randomBytes(4096).toString('hex');
    const id = this.digits.slice(0, ID_DIGITS);
    this.digits = this.digits.slice(ID_DIGITS);
    return id;
  }

  readonly add = (record: SpanRecord): void => {
    const size = this.batch.push(record);
    if (size === 1) setImmediate(this.flush);
    else if (size >= MAX_BATCH) this.flush();
  };

  private readonly flush = (): void => {
    const { batch } = this;
    this.batch = [];
    if (batch.length > 0) this.sender.send(SPANS, batch, batch.length);
  };
}

class WorkerTracer implements Tracer {
  private readonly outbox: SpanOutbox;
  private readonly calls: BlockingCalls;
  private readonly scope: Scope;

  constructor(outbox: SpanOutbox, calls: BlockingCalls, scope: Scope) {
    this.outbox = outbox;
    this.calls = calls;
    this.scope = scope;
  }

  /** The main thread's sampler decides on a root. Every other span follows its parent. */
  startSpan(name: string, options: SpanOptions = {}, context?: Context): Span {
    const { outbox } = this;
    const given = context ?? api.context.active();
    const within = options.root ? api.trace.deleteSpan(given) : given;
    const found = api.trace.getSpanContext(within);
    const parent = found && api.isSpanContextValid(found) ? found : undefined;
    if (parent && (parent.traceFlags & api.TraceFlags.SAMPLED) === 0) {
      return api.trace.wrapSpanContext(parent);
    }
    const record: SpanRecord = {
      ...this.scope,
      name: String(name),
      kind: options.kind,
      spanId: outbox.newId(),
      parent: plainContext(api, within),
      start: epochMs(options.startTime),
      end: 0,
      status: undefined,
      attributes: copyInto({}, options.attributes),
      events: [],
      links: (options.links ?? []).slice(0, MAX_ITEMS).map(plainLink),
    };
    if (parent) {
      return new WorkerSpan(
        { ...parent, spanId: record.spanId, isRemote: false },
        record,
        outbox.add,
      );
    }
    const root = this.calls.call(START_ROOT, record);
    const own = root ? revive(api, root.context) : api.INVALID_SPAN_CONTEXT;
    record.spanId = own.spanId;
    return root?.isRecording
      ? new WorkerSpan(own, record, outbox.add)
      : api.trace.wrapSpanContext(own);
  }

  startActiveSpan<F extends (span: Span) => unknown>(
    name: string,
    ...rest: unknown[]
  ): ReturnType<F> {
    const { context, trace } = api;
    const work = rest.pop() as F;
    const [options, within = context.active()] = rest as [SpanOptions?, Context?];
    const span = this.startSpan(name, options, within);
    return context.with(trace.setSpan(within, span), () => work(span)) as ReturnType<F>;
  }
}
