import type { Bindings, Logger } from 'pino';
import { inEmptyContext } from '../actor/empty-context.ts';
import { methodOf, STANDARD_LEVELS } from './pino.ts';
import type { ChildRecord, LogRecord } from './protocol.ts';
import { restoreSnapshot } from './snapshot.ts';

const MAX_CHILDREN = 4_096;

const STANDARD_LABELS = Object.fromEntries(
  Object.entries(STANDARD_LEVELS).map(([label, level]) => [level, label]),
);

const unchanged = <T>(value: T): T => value;

/** On the main thread: makes the calls of the workers' loggers on the system's. */
export class LogRelay {
  /** Runs `write` in the trace that `tag` gives, for mixins that log the active span. */
  inTrace = (_tag: string, write: () => void): void => write();
  private readonly logger: () => Logger;
  /** The counterparts of the workers' loggers. Any of them can be made again. */
  private readonly children = new Map<string, Logger>();

  constructor(logger: () => Logger) {
    this.logger = logger;
  }

  readonly write = ({ lineage, level, args, tag }: LogRecord, from: number): void => {
    const worker = from - 1;
    let logger = this.remember(`${worker}`, () => this.logger().child({ worker }));
    for (const record of lineage) logger = this.remember(record.id, () => childOf(logger, record));
    const labels = logger.levels?.labels;
    const label = labels?.[level] ?? STANDARD_LABELS[level];
    // The worker has decided: by its child's own level, or by the system's as it was then.
    if (labels && !logger.isLevelEnabled(label)) logger.level = label;
    const method = methodOf(logger, label) as ((...args: unknown[]) => void) | undefined;
    const write = (): void => method?.apply(logger, restoreSnapshot(args));
    // A mixin must not see the async context of whatever this thread was doing.
    inEmptyContext(() => this.inTrace(tag, write));
  };

  private remember(id: string, create: () => Logger): Logger {
    const { children } = this;
    const logger = children.get(id) ?? create();
    if (children.size >= MAX_CHILDREN) children.clear();
    children.set(id, logger);
    return logger;
  }
}

function childOf(parent: Logger, record: ChildRecord): Logger {
  const child = parent.child(restoreSnapshot(record.bindings)[0] as Bindings, {
    ...record.options,
    serializers: Object.fromEntries(record.serialized.map((key) => [key, unchanged])),
    ...(record.isFormatted && { formatters: { log: unchanged } }),
  });
  return child as unknown as Logger;
}
