import type { Bindings, ChildLoggerOptions, LogFn, Logger } from 'pino';
import { methodOf, STANDARD_LEVELS } from './pino.ts';
import { restoreSnapshot, takeSnapshot } from './snapshot.ts';

/**
 * A logger that writes through `logger`, at its level, and whose methods never throw. Nor do its
 * children's. It has the standard methods even if `logger` has only levels of its own.
 */
export function guardLogger(logger: Logger): Logger {
  const guarded: Logger = Object.create(logger);
  for (const level of Object.keys({ ...STANDARD_LEVELS, ...logger.levels?.values })) {
    guardLevel(guarded, level, () => methodOf(logger, level));
  }
  function child(this: Logger, bindings: Bindings, options?: ChildLoggerOptions): unknown {
    try {
      return Reflect.apply(logger.child, this, [bindings, options]);
    } catch (error) {
      // A serializer has refused a binding. If the options were at fault, this throws again.
      return Reflect.apply(logger.child, this, [
        bindings && { logError: reasonOf(error) },
        options,
      ]);
    }
  }
  return Object.assign(guarded, { child });
}

function guardLevel(logger: Logger, level: string, current: () => LogFn | undefined): void {
  function log(this: Logger, ...args: unknown[]): void {
    const method = current();
    if (method === undefined) return;
    try {
      Reflect.apply(method, this, args);
    } catch (error) {
      retry((...given) => Reflect.apply(method, this, given), args, error);
    }
  }
  Object.defineProperty(logger, level, {
    configurable: true,
    get: () => log,
    // pino assigns every method of a logger whose level is set.
    set(this: Logger, method: LogFn) {
      guardLevel(this, level, () => method);
    },
  });
}

/**
 * pino throws on a frozen error or a throwing getter, and a copy has neither. If that fails too,
 * the fields are left out: they have not been through their serializers, and may be secret.
 */
function retry(write: (...args: unknown[]) => void, args: unknown[], error: unknown): void {
  try {
    write(...restoreSnapshot(takeSnapshot(args)));
  } catch {
    try {
      const message = args.slice(0, 2).find((each) => typeof each === 'string');
      write({ logError: reasonOf(error) }, message ?? 'A line could not be logged');
    } catch {
      // The destination is at fault, so there is nowhere to say so.
    }
  }
}

const reasonOf = (error: unknown): string =>
  error instanceof Error ? `${error.name}: ${error.message}` : `A ${typeof error} was thrown`;
