import type { Attributes, Span, SpanKind, SpanStatus } from '@opentelemetry/api';
import { service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import type { Api } from './api.ts';
import { type BlockingCalls, blockingService } from './blocking-calls.ts';
import {
  type PlainContext,
  type PlainSpanContext,
  plain,
  revive,
  reviveInto,
} from './plain-span-context.ts';
import type { SdkGuard } from './sdk-guard.ts';

/** A span of a worker. Times are milliseconds since 1970. */
export interface SpanRecord {
  readonly scope: string;
  readonly version: string | undefined;
  readonly schemaUrl: string | undefined;
  name: string;
  readonly kind: SpanKind | undefined;
  spanId: string;
  /** It has no span at the root of a trace. */
  readonly parent: PlainContext;
  readonly start: number;
  end: number;
  status: SpanStatus | undefined;
  readonly attributes: Attributes;
  readonly events: { name: string; attributes: Attributes; time: number }[];
  readonly links: { context: PlainSpanContext; attributes: Attributes }[];
}

export const SPANS = service<SpanRecord[]>('spans');
/** Has the SDK begin a trace. Its ids and its sampler's decision are needed before any child. */
export const START_ROOT = blockingService<
  SpanRecord,
  { context: PlainSpanContext; isRecording: boolean }
>('root-span');

/** Past this many, the oldest is forgotten: its worker has died, or will never end it. */
const MAX_OPEN_ROOTS = 10_000;

/** On the main thread: gives the spans of workers to the SDK, as if they had been made here. */
export function importSpans(
  api: Api,
  { rpc, env }: ThreadRuntime,
  calls: BlockingCalls,
  guard: SdkGuard,
): void {
  const roots = new Map<string, { span: Span; links: number }>();
  let hasWarned = false;

  const linksOf = ({ links }: SpanRecord) =>
    links.map((link) => ({ ...link, context: revive(api, link.context) }));

  const start = (record: SpanRecord): Span => {
    const { kind, attributes, start: startTime, schemaUrl } = record;
    const tracer = api.trace
      .getTracerProvider()
      .getTracer(record.scope, record.version, { schemaUrl });
    const parent = reviveInto(api, api.ROOT_CONTEXT, record.parent);
    return tracer.startSpan(
      record.name,
      { kind, attributes, links: linksOf(record), startTime },
      parent,
    );
  };

  const resumeRoot = (record: SpanRecord): Span | undefined => {
    const root = roots.get(record.spanId);
    roots.delete(record.spanId);
    for (const link of root ? linksOf(record).slice(root.links) : []) root?.span.addLink(link);
    return root?.span.updateName(record.name).setAttributes(record.attributes);
  };

  const replay = (record: SpanRecord): void => {
    const { spanId } = record;
    const span = record.parent.span ? start(record) : resumeRoot(record);
    if (!span?.isRecording()) return;
    // Its children, here and on other nodes, already go by the worker's id, and the API has no
    // way to choose one. The SDK exports the object that it gives out.
    Reflect.set(span.spanContext(), 'spanId', spanId);
    if (span.spanContext().spanId !== spanId && !hasWarned) {
      hasWarned = true;
      env.hooks.logger.warn(
        "This OpenTelemetry SDK does not let a worker's span keep its id, so that span's children will lack their parent",
      );
    }
    for (const event of record.events) span.addEvent(event.name, event.attributes, event.time);
    if (record.status) span.setStatus(record.status);
    span.end(record.end);
  };

  rpc.provide(SPANS, (records) => {
    for (const record of records) guard(() => replay(record));
  });
  calls.provide(START_ROOT, guard, (record) => {
    const span = start(record);
    const context = plain(span.spanContext());
    const isRecording = span.isRecording();
    if (isRecording) roots.set(context.spanId, { span, links: record.links.length });
    if (roots.size > MAX_OPEN_ROOTS) roots.delete(roots.keys().next().value as string);
    return { context, isRecording };
  });
}
