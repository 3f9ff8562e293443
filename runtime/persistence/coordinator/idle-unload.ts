import type { Clock } from '../../messaging/clock.ts';
import type { ActorCache } from './actor-cache.ts';
import type { ActorEntry } from './actor-entry.ts';
import { inBackground } from './dependencies.ts';

const DEFAULT_IDLE_MS = 120_000;
/** How soon an actor that was busy when its idle time ran out is looked at again, at the least. */
const MIN_RECHECK_MS = 10;

/** Unloads the actor once it has gone unused for its idle time. */
export function unloadWhenIdle(entry: ActorEntry, clock: Clock, cache: ActorCache): void {
  const idleMs = (): number =>
    entry.behavior?.idleMs ?? (entry.spawned ? Infinity : DEFAULT_IDLE_MS);
  const check = (): void => {
    const left = entry.usedAt + idleMs() - clock.now();
    const delayMs = left > 0 ? left : Math.max(idleMs(), MIN_RECHECK_MS);
    entry.cancelIdling = inBackground(clock, delayMs, check);
    if (left <= 0 && entry.isAtRest) cache.retire(entry);
  };
  entry.cancelIdling?.();
  entry.cancelIdling = inBackground(clock, idleMs(), check);
}
