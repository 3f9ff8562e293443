import type { Attributes, Context, Span, Tracer } from '@opentelemetry/api';
import { DeferredResult, isThenable } from '../actor/deferred-result.ts';
import type { Handler } from '../actor/definition.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { AskRoute } from '../messaging/ask.ts';
import { bareName, headersOf, nameWithHeaders } from '../messaging/headers.ts';
import { CrossThreadRoute } from '../threads/cross-thread-route.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import type { Api } from './api.ts';
import { plainContext, reviveInto, traceparentOf } from './plain-span-context.ts';
import type { SdkGuard } from './sdk-guard.ts';

const TRACESTATE = /^[ -~]{0,512}$/;
const MAX_BAGGAGE_LENGTH = 16_384;

/** The context that the tag of `name` gives, if it has one. */
export function senderOf(api: Api, name: string): Context | undefined {
  const found = headersOf(name);
  if (found === undefined) return undefined;
  const { traceparent, tracestate } = found;
  const traceId = traceparent.slice(3, 35);
  const span = {
    traceId,
    spanId: traceparent.slice(36, 52),
    traceFlags: Number.parseInt(traceparent.slice(53), 16),
    tracestate,
    isRemote: true,
  };
  const baggage = found.baggage ? JSON.parse(found.baggage) : undefined;
  return reviveInto(api, api.ROOT_CONTEXT, {
    span: traceId === api.INVALID_TRACEID ? undefined : span,
    baggage,
  });
}

/** Has a thread's messages carry their sender's trace, and makes a span of each turn in one. */
export function traceTurns(
  api: Api,
  { env, thread }: ThreadRuntime,
  tracer: Tracer,
  guard: SdkGuard,
): void {
  const { context, trace, ROOT_CONTEXT } = api;

  const addHeaders = (name: string, to?: AskRoute): string => {
    const active = context.active();
    if (active === ROOT_CONTEXT) return name;
    const { span, baggage: entries } = plainContext(api, active);
    // The formats of links and stores have no place for baggage.
    const mayCarry =
      to === undefined || to instanceof LocalMailbox || to instanceof CrossThreadRoute;
    const json = mayCarry && entries?.length ? JSON.stringify(entries) : '';
    const baggage = json.length > MAX_BAGGAGE_LENGTH ? '' : json;
    // One that is tagged already is being passed on for another node.
    if ((span === undefined && baggage === '') || headersOf(name)) return name;
    const state = span?.tracestate ?? '';
    const traceparent = traceparentOf(span ?? api.INVALID_SPAN_CONTEXT);
    return nameWithHeaders(name, {
      traceparent,
      tracestate: TRACESTATE.test(state) ? state : '',
      baggage,
    });
  };

  const end = (span: Span): void => guard(() => span.end());

  const fail = (span: Span, error: unknown): void => {
    guard(() => {
      const isError = error instanceof Error;
      if (isError) span.recordException(error);
      span.setAttribute('error.type', isError ? String(error.name) : '_OTHER');
      span.setStatus({ code: api.SpanStatusCode.ERROR, message: isError ? error.message : '' });
    });
    end(span);
  };

  /** Ends `span` once the reply is known. Returns what the turn is to give in place of `result`. */
  const follow = (span: Span, result: unknown): unknown => {
    if (isThenable(result)) {
      return Promise.resolve(result).then(
        (value) => follow(span, value),
        (error) => {
          fail(span, error);
          throw error;
        },
      );
    }
    if (result instanceof DeferredResult && result.promise) {
      result.promise.then(
        () => end(span),
        (error) => fail(span, error),
      );
    } else end(span);
    return result;
  };

  const around = (handler: Handler, name: string, definition: string, address: string): Handler => {
    const sender = guard(() => senderOf(api, name));
    if (sender === undefined) return handler;
    const message = bareName(name);
    const attributes: Attributes = {
      'messaging.system': 'postlane',
      'messaging.operation.type': 'process',
      'messaging.operation.name': message,
      'messaging.destination.name': address,
      'messaging.destination.template': definition,
    };
    if (thread > 0) attributes['postlane.worker'] = thread - 1;
    return function (this: unknown, payload: unknown): unknown {
      const options = { kind: api.SpanKind.CONSUMER, attributes };
      const start = (): Span => tracer.startSpan(`${definition}.${message}`, options, sender);
      const span = trace.getSpanContext(sender) && guard(start);
      if (span === undefined) return context.with(sender, handler, this, payload);
      try {
        return follow(span, context.with(trace.setSpan(sender, span), handler, this, payload));
      } catch (error) {
        fail(span, error);
        throw error;
      }
    };
  };

  env.traceWith({ addHeaders, around });
  // A sender may wake the scheduler, whose other turns must not inherit its trace.
  env.scheduler.detachWith((work) => context.with(ROOT_CONTEXT, work));
}
