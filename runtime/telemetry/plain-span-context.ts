import type { Context, SpanContext } from '@opentelemetry/api';
import type { Api } from './api.ts';

/** A span context as plain data. */
export type PlainSpanContext = Omit<SpanContext, 'traceState'> & { readonly tracestate?: string };

export type PlainBaggage = [key: string, value: string, metadata?: string][];

/** As much of a context as another thread can be given. */
export interface PlainContext {
  readonly span?: PlainSpanContext;
  readonly baggage?: PlainBaggage;
}

export function plain(context: SpanContext): PlainSpanContext {
  const { traceId, spanId, traceFlags, isRemote, traceState } = context;
  return { traceId, spanId, traceFlags, isRemote, tracestate: traceState?.serialize() };
}

export function revive(api: Api, context: PlainSpanContext): SpanContext {
  const { traceId, spanId, traceFlags, isRemote, tracestate } = context;
  const traceState = tracestate ? api.createTraceState(tracestate) : undefined;
  return { traceId, spanId, traceFlags, isRemote, traceState };
}

export function plainContext(api: Api, context: Context): PlainContext {
  const span = api.trace.getSpanContext(context);
  const entries = api.propagation.getBaggage(context)?.getAllEntries();
  return {
    span: span && api.isSpanContextValid(span) ? plain(span) : undefined,
    baggage: entries?.map(([key, { value, metadata }]) =>
      metadata ? [key, String(value), metadata.toString()] : [key, String(value)],
    ),
  };
}

/** `context`, with the span and the baggage of `given` in place of its own. */
export function reviveInto(api: Api, context: Context, given: PlainContext): Context {
  const { trace, propagation } = api;
  const traced = given.span ? trace.setSpanContext(context, revive(api, given.span)) : context;
  if (given.baggage === undefined) return traced;
  const entries = given.baggage.map(([key, value, metadata]) => [
    key,
    metadata ? { value, metadata: api.baggageEntryMetadataFromString(metadata) } : { value },
  ]);
  return propagation.setBaggage(traced, propagation.createBaggage(Object.fromEntries(entries)));
}

export function traceparentOf({ traceId, spanId, traceFlags }: PlainSpanContext): string {
  const flags = (traceFlags & 0xff).toString(16).padStart(2, '0');
  return `00-${traceId}-${spanId}-${flags}`.toLowerCase();
}
