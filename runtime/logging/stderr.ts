import type { Logger } from 'pino';
import { writeSafely } from '../../transports/threads/stdio.ts';
import { createPino } from './pino.ts';

/** With this much waiting for the reader, lines are counted instead of queued. */
const MAX_BACKLOG_BYTES = 16 * 2 ** 20;

/** A logger to standard error, which outlives its reader and does not pile up lines for it. */
export function stderrLogger(level: string): Logger {
  let dropped = 0;
  const isFull = (): boolean => process.stderr.writableLength > MAX_BACKLOG_BYTES;
  const reportDrops = (): void => {
    if (dropped === 0 || isFull()) return;
    const fields = { dropped };
    dropped = 0;
    logger.warn(fields, 'Log lines were dropped while standard error was full');
  };
  const write = (line: string): void => {
    if (isFull()) dropped++;
    else writeSafely(process.stderr, line, reportDrops);
  };
  const logger = createPino({ name: 'postlane', level }, { write });
  return logger;
}
