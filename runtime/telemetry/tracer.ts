import type { Attributes, Context, Span, Tracer } from '@opentelemetry/api';
import { Aside, isThenable } from '../actor/aside.ts';
import type { Handler } from '../actor/definition.ts';
import { tagged, tagOf, untagged } from '../actor/trace-tag.ts';
import type { Site } from '../placement/site.ts';
import type { Api } from './api.ts';

const TRACESTATE = /^[ -~]{0,512}$/;

/** Has a thread's messages carry their sender's trace, and makes a span of each turn in one. */
export function traceTurns(api: Api, { stage, thread }: Site, tracer: Tracer): void {
  const { context, trace, ROOT_CONTEXT } = api;

  const tag = (name: string): string => {
    const active = trace.getSpanContext(context.active());
    // One that is tagged already is being passed on for another node.
    if (active === undefined || !api.isSpanContextValid(active) || tagOf(name)) return name;
    const flags = (active.traceFlags & 0xff).toString(16).padStart(2, '0');
    const state = active.traceState?.serialize() ?? '';
    const traceparent = `00-${active.traceId}-${active.spanId}-${flags}`.toLowerCase();
    return tagged(name, traceparent, TRACESTATE.test(state) ? state : '');
  };

  const senderOf = (name: string): Context | undefined => {
    const found = tagOf(name);
    if (found === undefined) return undefined;
    const [, traceId, spanId, flags] = found.traceparent.split('-');
    return trace.setSpanContext(ROOT_CONTEXT, {
      traceId,
      spanId,
      traceFlags: Number.parseInt(flags, 16),
      traceState: found.tracestate === '' ? undefined : api.createTraceState(found.tracestate),
      isRemote: true,
    });
  };

  const fail = (span: Span, error: unknown): void => {
    const isError = error instanceof Error;
    if (isError) span.recordException(error);
    span.setAttribute('error.type', isError ? String(error.name) : '_OTHER');
    span.setStatus({ code: api.SpanStatusCode.ERROR, message: isError ? error.message : '' });
    span.end();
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
    if (result instanceof Aside && result.promise) {
      result.promise.then(
        () => span.end(),
        (error) => fail(span, error),
      );
    } else span.end();
    return result;
  };

  const around = (handler: Handler, name: string, definition: string, address: string): Handler => {
    const sender = senderOf(name);
    if (sender === undefined) return handler;
    const message = untagged(name);
    const attributes: Attributes = {
      'messaging.system': 'postlane',
      'messaging.operation.type': 'process',
      'messaging.operation.name': message,
      'messaging.destination.name': address,
    };
    if (thread > 0) attributes['postlane.worker'] = thread - 1;
    return function (this: unknown, payload: unknown): unknown {
      const options = { kind: api.SpanKind.CONSUMER, attributes };
      const span = tracer.startSpan(`${definition}.${message}`, options, sender);
      try {
        return follow(span, context.with(trace.setSpan(sender, span), handler, this, payload));
      } catch (error) {
        fail(span, error);
        throw error;
      }
    };
  };

  stage.traceWith({ tag, around });
  // A sender may wake the scheduler, whose other turns must not inherit its trace.
  stage.scheduler.detachWith((work) => context.with(ROOT_CONTEXT, work));
}
