import { AsyncLocalStorage } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import type { Context, ContextManager, Span, SpanOptions, Tracer } from '@opentelemetry/api';
import * as api from '@opentelemetry/api';
import type { Site } from '../placement/site.ts';
import { SCOPE } from './api.ts';
import { SPANS, type SpanRecord } from './replay.ts';
import { traceTurns } from './tracer.ts';
import { epochMs, plain, WorkerSpan } from './worker-span.ts';

const MAX_BATCH = 128;
/** With this much waiting for the main thread, spans are counted instead of queued. */
const MAX_BACKLOG_BYTES = 8 * 2 ** 20;
const ID_DIGITS = 16;

/** A worker has no SDK, so it gets a stand-in that passes spans to the main thread's. */
export function attach(site: Site): void {
  const outbox = new SpanOutbox(site);
  const getTracer = (scope: string, version?: string): Tracer =>
    new WorkerTracer(outbox, scope, version);
  // Both are refused if the worker has preloaded an SDK, which then keeps the user's own spans.
  api.context.setGlobalContextManager(contextManager());
  api.trace.setGlobalTracerProvider({ getTracer });
  traceTurns(api, site, getTracer(SCOPE));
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
  private readonly site: Site;
  private batch: SpanRecord[] = [];
  private dropped = 0;
  private digits = '';

  constructor(site: Site) {
    this.site = site;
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
    const { port, services, stage } = this.site;
    if (batch.length === 0) return;
    this.batch = [];
    this.dropped += batch.length;
    if (port.outletTo(0).spilledBytes > MAX_BACKLOG_BYTES) return;
    try {
      services.notify(0, SPANS, batch);
      this.dropped -= batch.length;
    } catch {
      // Too large to send. They stay counted as dropped.
    }
    const { dropped } = this;
    this.dropped = 0;
    if (dropped > 0) stage.world.logger.warn({ dropped }, 'A worker dropped spans');
  };
}

class WorkerTracer implements Tracer {
  private readonly outbox: SpanOutbox;
  private readonly scope: string;
  private readonly version: string | undefined;

  constructor(outbox: SpanOutbox, scope: string, version: string | undefined) {
    this.outbox = outbox;
    this.scope = scope;
    this.version = version;
  }

  /** The sampler is on the main thread, so no trace begins here, and each span follows its parent. */
  startSpan(name: string, options: SpanOptions = {}, context?: Context): Span {
    const { outbox } = this;
    const within = context ?? api.context.active();
    const parent = options.root ? undefined : api.trace.getSpanContext(within);
    if (parent === undefined || (parent.traceFlags & api.TraceFlags.SAMPLED) === 0) {
      return api.trace.wrapSpanContext(parent ?? api.INVALID_SPAN_CONTEXT);
    }
    const spanId = outbox.newId();
    const record: SpanRecord = {
      scope: this.scope,
      version: this.version,
      name: String(name),
      kind: options.kind,
      spanId,
      parent: plain(parent),
      start: epochMs(options.startTime),
      end: 0,
      status: undefined,
      attributes: {},
      events: [],
      links: [],
    };
    return new WorkerSpan({ ...parent, spanId, isRemote: false }, record, outbox.add)
      .setAttributes(options.attributes)
      .addLinks(options.links);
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
