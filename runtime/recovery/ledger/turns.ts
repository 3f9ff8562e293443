import { digest, fingerprint } from '../ids.ts';
import type { Send, TurnReport } from '../protocol.ts';
import { wallTime } from './books.ts';
import type { Folio } from './folio.ts';
import type { Caller } from './gate.ts';
import type { Ledger } from './ledger.ts';
import { type Letter, MESSAGE, QUERY, TICK } from './mail.ts';
import { FAILURES, type FailureFields, TABLE } from './records.ts';

// Nothing here awaits, so all of a turn goes into one batch: it is stored whole or not at all.

/** Enters a turn in the ledger. */
export function commitTurn(ledger: Ledger, folio: Folio, report: TurnReport): void {
  const { of, failed, value, state, rows, sends, timers } = report;
  const letter = of === 'message' ? ledger.tenancy.shift(folio) : undefined;
  if (letter?.kind === TICK) folio.alarms.ticked(letter.id as string, letter.stamp);
  if (letter ? letter.kind !== QUERY : state || rows || sends || timers) {
    let bytes = value.length + (state?.length ?? 0);
    ledger.touch(folio);
    // Ahead of the sends: one to the actor itself has its next letter looked at.
    if (letter?.isResult && !failed) folio.setMerged(letter.id as string);
    if (state !== undefined) folio.setState(state);
    if (rows !== undefined) {
      const { records, writer } = ledger.books;
      for (const [key, row] of rows) {
        bytes += row?.length ?? 0;
        if (row === undefined) writer.delete(folio.address, TABLE, key);
        else records.put(folio.address, TABLE, key, undefined, row);
      }
    }
    if (timers !== undefined)
      for (const [key, setting] of timers) folio.alarms.change(key, setting);
    if (sends !== undefined) for (const each of sends) bytes += send(ledger, folio, each);
    ledger.gate.countTurn(bytes);
  }
  if (letter !== undefined) concludeLetter(ledger, folio, letter, failed, value);
  else if (of === 'started') ledger.tenancy.started(folio);
}

/** Fails the first letter of a queue without a turn. */
export function failLetter(ledger: Ledger, folio: Folio, error: unknown): void {
  const letter = folio.mail.shift();
  ledger.touch(folio);
  if (letter.kind === TICK) folio.alarms.ticked(letter.id as string, letter.stamp);
  concludeLetter(ledger, folio, letter, true, ledger.books.premises.packer.packError(error));
}

/** Passes over the first letter of a queue: a result that its job has merged already. */
export function skipResult(ledger: Ledger, folio: Folio): void {
  ledger.touch(folio);
  const nothing = ledger.books.premises.packer.pack(undefined, 'reply');
  concludeLetter(ledger, folio, folio.mail.shift(), false, nothing);
}

/** Records what came of a letter that has left its queue, and tells those who wait for it. */
function concludeLetter(
  ledger: Ledger,
  folio: Folio,
  letter: Letter,
  failed: boolean,
  value: Uint8Array,
): void {
  const { gate, books } = ledger;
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
    if (kind !== QUERY && !letter.isResult) keepFailure(ledger, folio, letter, value);
    ledger.complain(folio, name, answer, undefined);
  }
  if (caller !== undefined) {
    if (kind === QUERY) gate.reveal(caller, failed, answer, folio.ticket);
    else gate.answer(caller, failed, answer);
  }
  ledger.trials.concluded(folio, letter);
  // Last, as it may let in more mail.
  ledger.credit(letter.thread, folio);
}

const isWaiting = (caller: Caller | undefined): boolean => caller !== undefined && !caller.settled;

function keepFailure({ books }: Ledger, folio: Folio, letter: Letter, error: Uint8Array): void {
  const { name, stamp, payload } = letter;
  const fields: FailureFields = [name, stamp, wallTime(books.premises.stage.clock), error];
  books.records.put(folio.address, FAILURES, digest(stamp), fields, payload);
}

/** Returns the payload's size. An id has to be looked up first, so its message takes the outbox too. */
function send(ledger: Ledger, folio: Folio, message: Send): number {
  const { to, id, payload } = message;
  const isOwn = ledger.books.premises.isOwn(to) || (!to.home && to.address === folio.address);
  if (isOwn && id === undefined && !folio.outbox?.holds(to)) {
    ledger.intake.enqueue(ledger.folioOf(to.address), message, message.stamp, folio.thread);
  } else folio.useOutbox().add(message, folio.thread);
  return payload.length;
}
