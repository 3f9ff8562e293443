// A handler's error goes to its asker. When that has gone, whoever first knows so reports the error
// and passes it no further: the actor's side if `Reply.settled` tells it, and otherwise the asker's.

import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Ask } from './ask.ts';
import { quote } from './quote.ts';

/** Where errors are reported: a thread's `SystemHooks`. */
export interface ErrorReporter {
  report(event: { type: 'error'; address: string; name: string; error: unknown }): void;
}

/** How many of the latest abandoned asks one table can name. A power of two. */
const MAX_REMEMBERED = 2 ** 14;
const UNKNOWN_NAME = '(an abandoned ask)';

/** These say that an actor, or the way to it, has gone. That has an event of its own. */
const LOSS_CODES = new Set(['ACTOR_STOPPED', 'WORKER_DIED', 'UNREACHABLE', 'SYSTEM_STOPPED']);
const ABOUT_AN_ACTOR = /^(Message )?"/;

/** Reports the failure of a call whose caller has gone. Without `name`, `address` is a best guess. */
export function reportLateError(
  reporter: ErrorReporter,
  error: unknown,
  address: string,
  name?: string,
): void {
  if (error instanceof PostlaneError && LOSS_CODES.has(error.code)) {
    // One about another actor was thrown by the handler. Only the text crosses a link to say so.
    const { message } = error;
    if (name === undefined || !ABOUT_AN_ACTOR.test(message) || message.includes(quote(address)))
      return;
  }
  reporter.report({ type: 'error', address, name: name ?? UNKNOWN_NAME, error });
}

/** An answer has only a ticket. This remembers what the asks were that stopped waiting for theirs. */
export class AbandonedAsks {
  private readonly bySlot = new Map<number, { ticket: number; address: string; name: string }>();

  add(ticket: number, { route: { address }, name }: Ask): void {
    this.bySlot.set(ticket & (MAX_REMEMBERED - 1), { ticket, address, name });
  }

  /** For a failure that found no call. `from` is what its transport knows of where it came from. */
  report(reporter: ErrorReporter, ticket: number, error: unknown, from: string): void {
    const ask = this.bySlot.get(ticket & (MAX_REMEMBERED - 1));
    if (ask?.ticket === ticket) reportLateError(reporter, error, ask.address, ask.name);
    else reportLateError(reporter, error, from);
  }
}
