import { digest, fingerprint } from '../ids.ts';
import type { ActorEntry } from './actor-entry.ts';
import type { BatchTracker } from './batch-tracker.ts';
import { wallTime } from './dependencies.ts';
import { FAILURES, type FailureFields } from './format.ts';
import { MESSAGE, QUERY, type QueuedMessage, TICK } from './message-queue.ts';
import type { StoredReply } from './output-gate.ts';
import type { PoisonDetector } from './poison-detector.ts';

/** The parts of a coordinator that hear of a message's end. */
interface CompletionContext {
  readonly tracker: BatchTracker;
  readonly poisonDetector: PoisonDetector;
}

/** Fails the first message of a queue without a turn. */
export function failMessage(context: CompletionContext, entry: ActorEntry, error: unknown): void {
  const message = entry.mail.shift();
  context.tracker.touch(entry);
  if (message.kind === TICK) entry.storedTimers.ticked(message.id as string, message.stamp);
  completeMessage(
    context,
    entry,
    message,
    true,
    context.tracker.context.deps.storedSerializer.packError(error),
  );
}

/** Passes over the first message of a queue: a result that its job has merged already. */
export function skipResult(context: CompletionContext, entry: ActorEntry): void {
  context.tracker.touch(entry);
  const nothing = context.tracker.context.deps.storedSerializer.pack(undefined, 'reply');
  completeMessage(context, entry, entry.mail.shift(), false, nothing);
}

/** Records what came of a message that has left its queue, and tells those who wait for it. */
export function completeMessage(
  { tracker, poisonDetector }: CompletionContext,
  entry: ActorEntry,
  message: QueuedMessage,
  failed: boolean,
  value: Uint8Array,
): void {
  const { gate, context } = tracker;
  const { kind, name, payload, id, caller } = message;
  const answer = failed ? context.deps.storedSerializer.unpack(value) : value;
  let askers: readonly StoredReply[] | undefined;
  if (kind === MESSAGE && id !== undefined && !message.isResult) {
    const { receipts } = entry;
    receipts.set(id, {
      status: failed ? 'failed' : 'done',
      fingerprint: fingerprint(name, payload),
      value,
    });
    askers = receipts.askers.size > 0 ? receipts.askers.get(id) : undefined;
    if (askers !== undefined) receipts.askers.delete(id);
  }
  if (failed) {
    const waiting = [...(askers ?? []), ...(caller ? [caller] : [])].filter(isWaiting);
    const report = (): void => tracker.reportError(entry, name, answer, undefined);
    if (waiting.length > 0) {
      // They may yet give up while the answer waits for the disk, so this looks just ahead of it.
      const check = (): unknown => waiting.some(isWaiting) || report();
      const isStrict = waiting.every((each) => each.isStrict);
      const lastLook: StoredReply = { isStrict, resolve: check, reject: check };
      if (kind === QUERY) gate.reveal(lastLook, false, undefined, entry.ticket);
      else gate.answer(lastLook, false, undefined);
    } else {
      // A job that is run again sends what it has not merged.
      if (kind !== QUERY && !message.isResult) keepFailure(tracker, entry, message, value);
      report();
    }
  }
  if (askers !== undefined) for (const asker of askers) gate.answer(asker, failed, answer);
  if (caller !== undefined) {
    if (kind === QUERY) gate.reveal(caller, failed, answer, entry.ticket);
    else gate.answer(caller, failed, answer);
  }
  poisonDetector.concluded(entry, message);
  // Last, as it may let in more mail.
  tracker.credit(message.thread, entry);
}

const isWaiting = (caller: StoredReply): boolean => !caller.settled;

function keepFailure(
  { context }: BatchTracker,
  entry: ActorEntry,
  message: QueuedMessage,
  error: Uint8Array,
): void {
  const { name, stamp, payload } = message;
  const fields: FailureFields = [name, stamp, wallTime(context.deps.env.clock), error];
  context.records.put(entry.address, FAILURES, digest(stamp), fields, payload);
}
