import type { TextMapPropagator } from '@opentelemetry/api';
import type { Api } from './api.ts';
import { type BlockingCalls, blockingService } from './blocking-calls.ts';
import {
  type PlainContext,
  plainContext,
  reviveInto,
  traceparentOf,
} from './plain-span-context.ts';
import type { SdkGuard } from './sdk-guard.ts';

type Headers = Record<string, string | string[] | undefined>;

/** What a worker must know of the main thread's propagator. */
export interface PropagatorSettings {
  readonly fields: string[];
  /** It writes what `w3cHeaders` does, so a worker need not ask it. */
  readonly isW3c: boolean;
}

const INJECT = blockingService<PlainContext, Headers>('inject');
const EXTRACT = blockingService<Headers, PlainContext>('extract');

const MAX_BAGGAGE_LENGTH = 8_192;
const SAMPLE: PlainContext = {
  span: { traceId: '1'.repeat(32), spanId: '2'.repeat(16), traceFlags: 1, tracestate: 'a=b' },
  baggage: [['c', 'd e']],
};

/** The W3C trace context and baggage headers that are among `fields`. */
function w3cHeaders({ span, baggage = [] }: PlainContext, fields: string[]): Headers {
  const encode = (text: string): string => encodeURIComponent(Buffer.from(text).toString());
  let length = -1;
  const members = baggage
    .map(([key, value, ...metadata]) => [`${encode(key)}=${encode(value)}`, ...metadata].join(';'))
    .filter((member) => {
      length += member.length + 1;
      return length <= MAX_BAGGAGE_LENGTH;
    });
  const all = Object.entries({
    traceparent: span && traceparentOf(span),
    tracestate: span?.tracestate,
    baggage: members.join(),
  });
  return Object.fromEntries(all.filter(([field, value]) => value && fields.includes(field)));
}

/** On the main thread: lends the global propagator to the workers. */
export function servePropagator(
  api: Api,
  calls: BlockingCalls,
  guard: SdkGuard,
): PropagatorSettings {
  const { propagation, ROOT_CONTEXT } = api;
  const inject = (given: PlainContext): Headers => {
    const headers = {};
    propagation.inject(reviveInto(api, ROOT_CONTEXT, given), headers);
    return headers;
  };
  calls.provide(INJECT, guard, inject);
  calls.provide(EXTRACT, guard, (headers) =>
    plainContext(api, propagation.extract(ROOT_CONTEXT, headers)),
  );
  const fields = guard(() => propagation.fields().map(String)) ?? [];
  const written = guard(() => inject(SAMPLE)) ?? {};
  const expected = w3cHeaders(SAMPLE, fields);
  const keys = [...fields, ...Object.keys(written)];
  return { fields, isW3c: keys.every((key) => key in expected && written[key] === expected[key]) };
}

/** A worker's stand-in for the main thread's propagator. */
export function workerPropagator(
  api: Api,
  calls: BlockingCalls,
  { fields, isW3c }: PropagatorSettings,
): TextMapPropagator {
  return {
    fields: () => [...fields],
    inject(context, carrier, setter) {
      const given = plainContext(api, context);
      const headers = (isW3c ? undefined : calls.call(INJECT, given)) ?? w3cHeaders(given, fields);
      for (const [key, value] of Object.entries(headers)) setter.set(carrier, key, value as string);
    },
    extract(context, carrier, getter) {
      const keys = isW3c ? fields : [...fields, ...getter.keys(carrier)];
      const found = keys
        .map((key) => [key, getter.get(carrier, key)])
        .filter(([, value]) => typeof value === 'string' || Array.isArray(value));
      if (found.length === 0) return context;
      return reviveInto(api, context, calls.call(EXTRACT, Object.fromEntries(found)) ?? {});
    },
  };
}
