import { digest, fingerprint } from '../ids.ts';
import type { Folio } from './actor-entry.ts';
import type { Clerk } from './batch-tracker.ts';
import { wallTime } from './dependencies.ts';
import { FAILURES, type FailureFields } from './format.ts';
import { type Letter, MESSAGE, QUERY, TICK } from './message-queue.ts';
import type { Caller } from './output-gate.ts';
import type { Trials } from './poison-detector.ts';

/** The parts of a ledger that hear of a letter's end. */
interface Audience {
  readonly clerk: Clerk;
  readonly trials: Trials;
}

/** Fails the first letter of a queue without a turn. */
export function failLetter(audience: Audience, folio: Folio, error: unknown): void {
  const letter = folio.mail.shift();
  audience.clerk.touch(folio);
  if (letter.kind === TICK) folio.alarms.ticked(letter.id as string, letter.stamp);
  concludeLetter(
    audience,
    folio,
    letter,
    true,
    audience.clerk.books.premises.packer.packError(error),
  );
}

/** Passes over the first letter of a queue: a result that its job has merged already. */
export function skipResult(audience: Audience, folio: Folio): void {
  audience.clerk.touch(folio);
  const nothing = audience.clerk.books.premises.packer.pack(undefined, 'reply');
  concludeLetter(audience, folio, folio.mail.shift(), false, nothing);
}

/** Records what came of a letter that has left its queue, and tells those who wait for it. */
export function concludeLetter(
  { clerk, trials }: Audience,
  folio: Folio,
  letter: Letter,
  failed: boolean,
  value: Uint8Array,
): void {
  const { gate, books } = clerk;
  const { kind, name, payload, id, caller } = letter;
  const answer = failed ? books.premises.packer.unpack(value) : value;
  let isAwaited = isWaiting(caller);
  if (kind === MESSAGE && id !== undefined && !letter.isResult) {
    const { receipts } = folio;
    receipts.set(id, {
      status: failed ? 'failed' : 'done',
      fingerprint: fingerprint(name, payload),
      value,
    });
    const askers = receipts.askers.size > 0 ? receipts.askers.get(id) : undefined;
    if (askers !== undefined) {
      receipts.askers.delete(id);
      isAwaited ||= askers.some(isWaiting);
      for (const asker of askers) gate.answer(asker, failed, answer);
    }
  }
  if (failed && !isAwaited) {
    // A job that is run again sends what it has not merged.
    if (kind !== QUERY && !letter.isResult) keepFailure(clerk, folio, letter, value);
    clerk.complain(folio, name, answer, undefined);
  }
  if (caller !== undefined) {
    if (kind === QUERY) gate.reveal(caller, failed, answer, folio.ticket);
    else gate.answer(caller, failed, answer);
  }
  trials.concluded(folio, letter);
  // Last, as it may let in more mail.
  clerk.credit(letter.thread, folio);
}

const isWaiting = (caller: Caller | undefined): boolean => caller !== undefined && !caller.settled;

function keepFailure({ books }: Clerk, folio: Folio, letter: Letter, error: Uint8Array): void {
  const { name, stamp, payload } = letter;
  const fields: FailureFields = [name, stamp, wallTime(books.premises.stage.clock), error];
  books.records.put(folio.address, FAILURES, digest(stamp), fields, payload);
}
