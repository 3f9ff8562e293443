import { performance } from 'node:perf_hooks';
import type {
  Attributes,
  AttributeValue,
  Exception,
  Link,
  Span,
  SpanContext,
  SpanStatus,
  TimeInput,
} from '@opentelemetry/api';
import { SpanStatusCode } from '@opentelemetry/api';
import { monotonicNow } from '../../mailboxes/timers.ts';
import { plain } from './plain-span-context.ts';
import type { SpanRecord } from './span-import.ts';

/** As the SDK's defaults: of attributes, of events and of links. */
export const MAX_ITEMS = 128;
const MAX_TEXT = 16_384;

/** Milliseconds since 1970. The API also takes what `performance.now` gives. */
export function epochMs(time: TimeInput | undefined): number {
  if (time instanceof Date) return time.getTime();
  if (Array.isArray(time)) return time[0] * 1e3 + time[1] / 1e6;
  const ms = typeof time === 'number' ? time : monotonicNow();
  return ms < performance.timeOrigin / 2 ? performance.timeOrigin + ms : ms;
}

const text = (value: unknown): string => String(value).slice(0, MAX_TEXT);

function scalar(value: unknown): string | number | boolean | undefined {
  if (typeof value === 'string') return text(value);
  return typeof value === 'number' || typeof value === 'boolean' ? value : undefined;
}

export function copyInto(target: Attributes, given: Attributes | undefined): Attributes {
  let size = Object.keys(target).length;
  for (const [key, value] of Object.entries(given ?? {})) {
    const copy = Array.isArray(value) ? value.map(scalar) : scalar(value);
    if (copy === undefined || (!Object.hasOwn(target, key) && size++ >= MAX_ITEMS)) continue;
    target[key] = copy as AttributeValue;
  }
  return target;
}

export const plainLink = ({ context, attributes }: Link): SpanRecord['links'][number] => ({
  context: plain(context),
  attributes: copyInto({}, attributes),
});

/** A span on a worker. It is plain data until the main thread hands it to the SDK. */
export class WorkerSpan implements Span {
  private readonly context: SpanContext;
  private readonly onEnd: (record: SpanRecord) => void;
  private record: SpanRecord | undefined;

  constructor(context: SpanContext, record: SpanRecord, onEnd: (record: SpanRecord) => void) {
    this.context = context;
    this.record = record;
    this.onEnd = onEnd;
  }

  spanContext(): SpanContext {
    return this.context;
  }

  isRecording(): boolean {
    return this.record !== undefined;
  }

  setAttribute(key: string, value: AttributeValue): this {
    return this.setAttributes({ [key]: value });
  }

  setAttributes(attributes: Attributes | undefined): this {
    if (this.record) copyInto(this.record.attributes, attributes);
    return this;
  }

  addEvent(name: string, detail?: Attributes | TimeInput, time?: TimeInput): this {
    const isTime = typeof detail === 'number' || detail instanceof Date || Array.isArray(detail);
    if (this.record && this.record.events.length < MAX_ITEMS) {
      const attributes = copyInto({}, isTime ? undefined : detail);
      this.record.events.push({
        name: text(name),
        attributes,
        time: epochMs(isTime ? detail : time),
      });
    }
    return this;
  }

  addLink(link: Link): this {
    if (this.record && this.record.links.length < MAX_ITEMS) {
      this.record.links.push(plainLink(link));
    }
    return this;
  }

  addLinks(links: Link[] | undefined): this {
    for (const link of links ?? []) this.addLink(link);
    return this;
  }

  setStatus({ code, message }: SpanStatus): this {
    // As in the SDK, UNSET changes nothing and OK is final.
    if (
      this.record &&
      code !== SpanStatusCode.UNSET &&
      this.record.status?.code !== SpanStatusCode.OK
    ) {
      this.record.status = { code, message: message && text(message) };
    }
    return this;
  }

  updateName(name: string): this {
    if (this.record) this.record.name = text(name);
    return this;
  }

  recordException(exception: Exception, time?: TimeInput): void {
    const { code, name, message, stack }: Partial<Error> & { code?: string | number } =
      typeof exception === 'object' && exception !== null
        ? exception
        : { message: text(exception) };
    const attributes = {
      'exception.type': code?.toString() ?? name,
      'exception.message': message,
      'exception.stacktrace': stack,
    };
    this.addEvent('exception', attributes, time);
  }

  end(time?: TimeInput): void {
    const { record } = this;
    if (record === undefined) return;
    this.record = undefined;
    record.end = epochMs(time);
    this.onEnd(record);
  }
}
