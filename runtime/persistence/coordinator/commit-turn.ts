import type { Send, TurnReport } from '../protocol.ts';
import type { Tenancy } from './activations.ts';
import type { Shelf } from './actor-cache.ts';
import { BY_TURN, type Folio } from './actor-entry.ts';
import type { Intake } from './admission.ts';
import type { Clerk } from './batch-tracker.ts';
import { concludeLetter } from './complete-message.ts';
import { TABLE } from './format.ts';
import { QUERY, TICK } from './message-queue.ts';
import type { Trials } from './poison-detector.ts';

/** The parts of a ledger that a turn reaches. */
interface Parts {
  readonly clerk: Clerk;
  readonly trials: Trials;
  readonly tenancy: Tenancy;
  readonly shelf: Shelf;
  readonly intake: Intake;
}

// Nothing here awaits, so all of a turn goes into one batch: it is stored whole or not at all.

/** Enters a turn in the ledger. */
export function commitTurn(ledger: Parts, folio: Folio, report: TurnReport): void {
  const { of, failed, value, state, rows, sends, timers } = report;
  const letter = of === 'message' ? ledger.tenancy.shift(folio) : undefined;
  if (letter?.kind === TICK) folio.alarms.ticked(letter.id as string, letter.stamp);
  if (letter ? letter.kind !== QUERY : state || rows || sends || timers) {
    let bytes = value.length + (state?.length ?? 0);
    ledger.clerk.touch(folio);
    // Ahead of the sends: one to the actor itself has its next letter looked at.
    if (letter?.isResult && !failed) folio.setMerged(letter.id as string);
    if (state !== undefined) folio.setState(state);
    if (rows !== undefined) {
      const { records, writer } = ledger.clerk.books;
      for (const [key, row] of rows) {
        bytes += row?.length ?? 0;
        if (row === undefined) writer.delete(folio.address, TABLE, key);
        else records.put(folio.address, TABLE, key, undefined, row);
      }
    }
    if (timers !== undefined)
      for (const [key, setting] of timers) folio.alarms.change(key, setting);
    if (sends !== undefined) for (const each of sends) bytes += send(ledger, folio, each);
    ledger.clerk.gate.countTurn(bytes);
  }
  if (letter !== undefined) concludeLetter(ledger, folio, letter, failed, value);
  else if (of === 'started') {
    ledger.tenancy.started(folio);
    ledger.shelf.admission.proceed();
  }
}

/** Returns the payload's size. An id has to be looked up first, so its message takes the outbox too. */
function send(ledger: Parts, folio: Folio, message: Send): number {
  const { to, id, payload } = message;
  const isOwn = ledger.clerk.books.premises.isOwn(to) || (!to.home && to.address === folio.address);
  if (isOwn && id === undefined && !folio.outbox?.holds(to)) {
    const target = ledger.shelf.folioOf(to.address);
    target.wokenBy(BY_TURN);
    ledger.intake.enqueue(target, message, message.stamp, folio.thread);
  } else folio.useOutbox().add(message, folio.thread);
  return payload.length;
}
