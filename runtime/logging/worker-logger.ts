import { threadId } from 'node:worker_threads';
import type { Bindings, ChildLoggerOptions, Logger, SerializerFn } from 'pino';
import { guardLogger } from './guard.ts';
import { createPino, loadPino, STANDARD_LEVELS } from './pino.ts';
import type { ChildRecord, LogRecord, LogSettings } from './protocol.ts';
import { takeSnapshot } from './snapshot.ts';

type Fields = Record<string, unknown>;

/** A logger's ancestry, and the functions that it was given here, which cannot be sent. */
interface Origin {
  readonly lineage: readonly ChildRecord[];
  readonly serializers: Readonly<Record<string, SerializerFn>>;
  readonly format: ((fields: object) => object) | undefined;
}

const ORIGIN = Symbol('origin');

type WorkerLogger = Logger & { [ORIGIN]: Origin };

/**
 * A pino logger that writes nothing. It passes each call to `send`, for the main thread to make on
 * the system's logger, whose serializers, redaction and hooks then see what they would have seen.
 */
export function createWorkerLogger(
  settings: LogSettings,
  send: (record: Omit<LogRecord, 'tag'>) => void,
): Logger {
  const { levels, isDescending, threshold, serialized } = settings;
  const { mapHttpRequest, mapHttpResponse } = loadPino().stdSerializers;

  function logMethod(this: Logger, [first, ...rest]: unknown[], _: unknown, level: number): void {
    const origin = (this as WorkerLogger)[ORIGIN];
    const http = first as Fields | undefined;
    if (http?.method && http.headers && http.socket) first = mapHttpRequest(first as never);
    else if (typeof http?.setHeader === 'function') first = mapHttpResponse(first as never);
    const args = takeSnapshot(applyOwn(origin, settings, [first, ...rest]), serialized);
    send({ lineage: origin.lineage, level, args });
  }

  const root = createPino(
    {
      level: 'silent',
      customLevels: levels,
      useOnlyCustomLevels: Object.keys(STANDARD_LEVELS).some((level) => !(level in levels)),
      levelComparison: isDescending ? 'DESC' : 'ASC',
      base: settings.bindings,
      msgPrefix: settings.msgPrefix ?? '',
      hooks: { logMethod },
    },
    { write() {} },
  );
  recordChildren(root, serialized);
  // Whatever is read of it follows the main thread's level at once.
  let known = Infinity;
  const following = new Proxy(root, {
    get(target, key, receiver) {
      if (threshold[0] !== known) {
        known = threshold[0];
        root.level = root.levels.labels[known];
      }
      return Reflect.get(target, key, receiver);
    },
  });
  return guardLogger(following);
}

function recordChildren(root: Logger, serialized: readonly string[]): void {
  const { child, setBindings } = root;
  let count = 0;

  const extend = (parent: Origin, given: Bindings, options?: ChildLoggerOptions): Origin => {
    const { formatters, customLevels, msgPrefix, redact } = options ?? {};
    const serializers = { ...parent.serializers, ...options?.serializers };
    const bindings = serialize(formatters?.bindings?.(given) ?? given, serializers);
    // A function cannot be sent, so pino's usual censor takes its place.
    const isCopyable = !redact || Array.isArray(redact) || typeof redact.censor !== 'function';
    const record: ChildRecord = {
      id: `${threadId}.${count++}`,
      bindings: takeSnapshot([bindings], serialized),
      options: {
        ...(customLevels && { customLevels }),
        ...(msgPrefix && { msgPrefix }),
        ...(redact && { redact: isCopyable ? redact : { ...redact, censor: '[Redacted]' } }),
      },
      serialized: Object.keys(options?.serializers ?? {}),
      isFormatted: formatters?.log !== undefined,
    };
    const format = (formatters?.log as Origin['format']) ?? parent.format;
    return { lineage: [...parent.lineage, record], serializers, format };
  };

  Object.assign(root, {
    [ORIGIN]: { lineage: [], serializers: {}, format: undefined } satisfies Origin,
    child(this: WorkerLogger, bindings: Bindings, options?: ChildLoggerOptions) {
      const made: Logger = Reflect.apply(child, this, [bindings, options]);
      return Object.assign(made, { [ORIGIN]: extend(this[ORIGIN], bindings, options) });
    },
    setBindings(this: WorkerLogger, bindings: Bindings) {
      setBindings.call(this, bindings);
      this[ORIGIN] = extend(this[ORIGIN], bindings);
    },
  });
}

/** Does to a line what pino would do with the formatter and serializers given on this worker. */
function applyOwn(
  { serializers, format }: Origin,
  { errorKey, messageKey }: LogSettings,
  args: unknown[],
): unknown[] {
  if (format === undefined && Object.keys(serializers).length === 0) return args;
  const [first, message, ...rest] = typeof args[0] === 'object' ? args : [{}, ...args];
  const fields = (first instanceof Error ? { [errorKey]: first } : (first ?? {})) as Fields;
  const implied = fields[messageKey] === undefined ? (fields[errorKey] as Error) : undefined;
  const own = serializers.err ? { [errorKey]: serializers.err, ...serializers } : serializers;
  return [serialize(format?.(fields) ?? fields, own), message ?? implied?.message, ...rest];
}

function serialize(fields: object, serializers: Origin['serializers']): Fields {
  const entries = Object.entries(fields).map(([key, value]) => [
    key,
    value !== undefined && Object.hasOwn(serializers, key) ? serializers[key](value) : value,
  ]);
  return Object.fromEntries(entries);
}
