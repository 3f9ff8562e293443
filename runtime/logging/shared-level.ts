import type { Logger } from 'pino';
import { lineageOf } from './pino.ts';

const shared = new Map<Float64Array, Logger>();

/** One listener serves every system, however many of them share a logger. */
function publish(): void {
  for (const [cell, logger] of shared) cell[0] = logger.levelVal;
}

/** A child follows its ancestors' level, and may or may not hear their events. */
function listen(logger: Logger): void {
  for (const each of lineageOf(logger)) {
    if (!each.listeners('level-change').includes(publish)) each.on('level-change', publish);
  }
}

/** Keeps the number of the logger's level in `cell`, until the result is called. */
export function shareLevel(logger: Logger, cell: Float64Array): () => void {
  shared.set(cell, logger);
  listen(logger);
  publish();
  return () => {
    shared.delete(cell);
    for (const each of lineageOf(logger)) each.off('level-change', publish);
    for (const other of shared.values()) listen(other);
  };
}
