import type { ChildLoggerOptions } from 'pino';

/** What a worker must know of the system's logger. */
export interface LogSettings {
  /** In shared memory: the number of the logger's level now. */
  readonly threshold: Float64Array;
  readonly levels: Readonly<Record<string, number>>;
  /** Lower numbers are the more severe. */
  readonly isDescending: boolean;
  readonly bindings: Readonly<Record<string, unknown>>;
  /** The fields that have a serializer. */
  readonly serialized: readonly string[];
  readonly messageKey: string;
  readonly errorKey: string;
  readonly msgPrefix: string | undefined;
}

/** One call of `child` or `setBindings` on a worker. */
export interface ChildRecord {
  /** Unique in the process. */
  readonly id: string;
  /** A snapshot. */
  readonly bindings: Uint8Array;
  readonly options: Pick<ChildLoggerOptions<string>, 'customLevels' | 'msgPrefix' | 'redact'>;
  /** The fields for which it has serializers of its own, which the worker runs. */
  readonly serialized: readonly string[];
  /** It has a `formatters.log` of its own, which the worker runs. */
  readonly isFormatted: boolean;
}

/** One call of a level's method on a worker. */
export interface LogRecord {
  /** How its logger was made from the system's. */
  readonly lineage: readonly ChildRecord[];
  readonly level: number;
  /** A snapshot. */
  readonly args: Uint8Array;
  /** The trace tag of the span in which it was made, or ''. */
  readonly tag: string;
}
