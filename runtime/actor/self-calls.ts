import { PostlaneError } from '../../mailboxes/errors.ts';
import { clearTimeout, setTimeout } from '../../mailboxes/timers.ts';
import type { Ask } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import type { Cell } from './cell.ts';

// Nothing tells whether a promise is awaited, so a turn that outlasts a call to its own actor by this
// long is taken to be waiting for it. After an `await`, the call may also be a callback's.
const OWN_CALL_MS = 50;
const LIKELY_OWN_CALL_MS = 500;

/** An ask of an actor by itself. It is handled only if the turn does not wait for it. */
export function askSelf(actor: Cell, ask: Ask, payload: unknown): Promise<unknown> {
  const { name } = ask;
  mustNotAwait(actor, ask);
  actor.mailbox.inject(() => ask.settled || actor.handle(name, payload, ask));
  ask.onSettled(actor.watch(() => actor.env.deadLetter(actor.address, name, payload, ask)));
  return ask.promise;
}

/** Rejects a call of an actor to itself if the turn seems to be waiting for it. */
export function mustNotAwait(actor: Cell, ask: Ask): void {
  const what = `${ask.awaits === 'reply' ? 'ask' : 'send'} of ${quote(ask.name)}`;
  outliveTurn(actor, what, ask.timeoutMs).catch((error) => ask.reject(error));
}

/** Resolves when the turn in progress ends. Rejects if that takes so long that it is deadlocked. */
export function outliveTurn(actor: Cell, what: string, timeoutMs = Infinity): Promise<void> {
  const patienceMs = actor.env.current === actor ? OWN_CALL_MS : LIKELY_OWN_CALL_MS;
  return new Promise((resolve, reject) => {
    const giveUp = (): void => {
      const text =
        `${quote(actor.address)} awaits its own ${what}, which cannot begin until this turn ends. ` +
        'Use `tell`, `return this.defer(…)` or `this.stop()` instead.';
      if (actor.isHeld) reject(new PostlaneError('DEADLOCK', text, { delivery: 'not-sent' }));
      else resolve();
    };
    const timer = setTimeout(giveUp, Math.min(patienceMs, timeoutMs / 2));
    actor.afterTurn(() => resolve(clearTimeout(timer)));
  });
}
