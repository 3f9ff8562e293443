import type { Send, TurnReport } from '../protocol.ts';
import { type ActorEntry, BY_TURN } from './actor-entry.ts';
import { completeMessage } from './complete-message.ts';
import type { StoreCoordinator } from './coordinator.ts';
import { TABLE } from './format.ts';
import { QUERY, TICK } from './message-queue.ts';

// Nothing here awaits, so all of a turn goes into one batch: it is stored whole or not at all.

/** Enters a turn in the coordinator. */
export function commitTurn(
  coordinator: StoreCoordinator,
  entry: ActorEntry,
  report: TurnReport,
): void {
  const { of, failed, value, state, rows, sends, timers } = report;
  const message = of === 'message' ? coordinator.activations.shift(entry) : undefined;
  if (message?.kind === TICK) entry.storedTimers.ticked(message.id as string, message.stamp);
  if (message ? message.kind !== QUERY : state || rows || sends || timers) {
    let bytes = value.length + (state?.length ?? 0);
    coordinator.tracker.touch(entry);
    // Ahead of the sends: one to the actor itself has its next message looked at.
    if (message?.isResult && !failed) entry.setMerged(message.id as string);
    if (state !== undefined) entry.setState(state);
    if (rows !== undefined) {
      const { records, writer } = coordinator.tracker.context;
      for (const [key, row] of rows) {
        bytes += row?.length ?? 0;
        if (row === undefined) writer.delete(entry.address, TABLE, key);
        else records.put(entry.address, TABLE, key, undefined, row);
      }
    }
    if (timers !== undefined)
      for (const [key, setting] of timers) entry.storedTimers.change(key, setting);
    if (sends !== undefined) for (const each of sends) bytes += send(coordinator, entry, each);
    coordinator.tracker.gate.countTurn(bytes);
  }
  if (message !== undefined) completeMessage(coordinator, entry, message, failed, value);
  else if (of === 'started') {
    coordinator.activations.started(entry);
    coordinator.cache.loadLimit.proceed();
  }
}

/** Returns the payload's size. An id has to be looked up first, so its message takes the outbox too. */
function send(coordinator: StoreCoordinator, entry: ActorEntry, message: Send): number {
  const { to, id, payload } = message;
  const isOwn =
    coordinator.tracker.context.deps.isOwn(to) || (!to.home && to.address === entry.address);
  if (isOwn && id === undefined && !entry.outbox?.holds(to)) {
    const target = coordinator.cache.entryOf(to.address);
    target.wokenBy(BY_TURN);
    coordinator.admission.enqueue(target, message, message.stamp, entry.thread);
  } else entry.useOutbox().add(message, entry.thread);
  return payload.length;
}
