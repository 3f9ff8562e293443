import type { Attributes, SpanContext, SpanKind, SpanStatus } from '@opentelemetry/api';
import { service } from '../placement/services.ts';
import type { Site } from '../placement/site.ts';
import type { Api } from './api.ts';

/** A span context as plain data. */
export type PlainContext = Omit<SpanContext, 'traceState'> & { readonly tracestate?: string };

/** A span that has ended on a worker. Times are milliseconds since 1970. */
export interface SpanRecord {
  readonly scope: string;
  readonly version: string | undefined;
  name: string;
  readonly kind: SpanKind | undefined;
  readonly spanId: string;
  readonly parent: PlainContext;
  readonly start: number;
  end: number;
  status: SpanStatus | undefined;
  readonly attributes: Attributes;
  readonly events: { name: string; attributes: Attributes; time: number }[];
  readonly links: { context: PlainContext; attributes: Attributes }[];
}

export const SPANS = service<SpanRecord[]>('spans');

/** On the main thread: gives the spans of workers to the SDK, as if they had been made here. */
export function replaySpans(api: Api, { services, stage }: Site): void {
  const { trace, ROOT_CONTEXT } = api;
  const revive = ({ tracestate, ...context }: PlainContext): SpanContext => ({
    ...context,
    traceState: tracestate ? api.createTraceState(tracestate) : undefined,
  });
  let hasWarned = false;

  const replay = (record: SpanRecord): void => {
    const { kind, attributes, start: startTime, spanId } = record;
    const links = record.links.map((link) => ({ ...link, context: revive(link.context) }));
    const parent = trace.setSpanContext(ROOT_CONTEXT, revive(record.parent));
    const tracer = trace.getTracer(record.scope, record.version);
    const span = tracer.startSpan(record.name, { kind, attributes, links, startTime }, parent);
    if (!span.isRecording()) return;
    // Its children, here and on other nodes, already go by the worker's id, and the API has no
    // way to choose one. The SDK exports the object that it gives out.
    Reflect.set(span.spanContext(), 'spanId', spanId);
    if (span.spanContext().spanId !== spanId && !hasWarned) {
      hasWarned = true;
      stage.world.logger.warn(
        "This OpenTelemetry SDK does not let a worker's span keep its id, so that span's children will lack their parent",
      );
    }
    for (const event of record.events) span.addEvent(event.name, event.attributes, event.time);
    if (record.status) span.setStatus(record.status);
    span.end(record.end);
  };

  services.provide(SPANS, (records) => records.forEach(replay));
}
