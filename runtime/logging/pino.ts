import { createRequire } from 'node:module';
import type { DestinationStream, LogFn, Logger, LoggerOptions } from 'pino';

export const STANDARD_LEVELS = { trace: 10, debug: 20, info: 30, warn: 40, error: 50, fatal: 60 };

/** Loaded on first use: it is a quarter of a thread's start, and most threads never log. */
export const loadPino = (): typeof import('pino') => createRequire(import.meta.url)('pino');

export function createPino(options: LoggerOptions<string>, destination: DestinationStream): Logger {
  const { pino } = loadPino();
  // Before Node 22.9, pino sets `Error.prepareStackTrace` as it makes a logger, which throws under
  // `--frozen-intrinsics`. So for that moment it is shown a subclass.
  const original = Error;
  if (Object.isFrozen(original)) {
    const standIn = class extends original {};
    Object.defineProperty(standIn, 'prepareStackTrace', { writable: true });
    Reflect.set(globalThis, 'Error', standIn);
  }
  try {
    return pino(options, destination) as unknown as Logger;
  } finally {
    Reflect.set(globalThis, 'Error', original);
  }
}

/** The loggers that `logger` descends from, the root first, and then itself. */
export function lineageOf(logger: Logger): Logger[] {
  const parent: Logger | null = Object.getPrototypeOf(logger);
  return parent?.levels ? [...lineageOf(parent), logger] : [logger];
}

/** What pino keeps under one of its symbols. Each installed copy of pino has symbols of its own. */
export function settingOf<T>(logger: Logger, name: string): T | undefined {
  const symbols = Object.getOwnPropertySymbols(lineageOf(logger)[0]);
  const symbol = symbols.find(({ description }) => description === `pino.${name}`);
  return symbol && (Reflect.get(logger, symbol) as T);
}

export const methodOf = (logger: Logger, level: string): LogFn | undefined =>
  Reflect.get(logger, level);
