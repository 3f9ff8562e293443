import { PostlaneError } from '../../mailboxes/errors.ts';
import { checkValue } from '../../mailboxes/validation.ts';
import { quote } from '../messaging/quote.ts';
import type { Reply } from '../messaging/reply.ts';
import type { CellBase } from './cell-base.ts';
import { type Behavior, type Directive, directive } from './definition.ts';
import { inEmptyContext } from './empty-context.ts';
import type { HeldMessage } from './lazy-state.ts';
import { fail, kill, renew, restart, stop } from './lifecycle.ts';
import { LIVE, STARTING } from './phase.ts';
import { backoffMs } from './restart-budget.ts';
import type { Command, Route } from './route.ts';
import { findRoute } from './route-of.ts';

export const DEFAULT_MAX_ATTEMPTS = 3;
export const RETRY_BACKOFF = { minMs: 10, maxMs: 1_000 };
/** How long a child gets to stop once its parent's thread or node has gone. */
export const ORPHAN_STOP_MS = 5_000;

/** A turn threw. Does what the definition's `supervise` says. */
export function supervise(cell: CellBase, error: unknown, message: HeldMessage): void {
  const chosen = decide(cell, error);
  const { maxAttempts = DEFAULT_MAX_ATTEMPTS, backoff = RETRY_BACKOFF } = cell.behavior.supervise;
  if (chosen === 'retry' && cell.lazy.attempt < maxAttempts) {
    // The message stays in hand, so later mail waits behind it.
    cell.hold();
    cell.awaited = message.reply;
    cell.lazy.cancelDelay = cell.env.clock.after(backoffMs(backoff, cell.lazy.attempt++), () => {
      cell.resume();
      inEmptyContext(() =>
        cell.takeTurn(message.handler, message.name, message.payload, message.reply),
      );
    });
    return;
  }
  cell.endTurn();
  reportError(cell, error, message.name, message.reply);
  carryOut(cell, chosen, error);
}

/** Gives an error to the asker or, when nobody waits for it any more, to the log and events. */
export function reportError(
  cell: CellBase,
  error: unknown,
  name: string,
  reply: Reply | undefined,
): void {
  if (reply && !reply.settled) reply.reject(error);
  else cell.env.hooks.report({ type: 'error', address: cell.address, name, error });
}

export function handleCommand(cell: CellBase, command: Command): void {
  // Whoever commands a stop has its own deadline, at which it kills the whole tree.
  if (command.type === 'stop') cell.mailbox.inject(() => stop(cell, 'stopped', Infinity));
  else if (command.type === 'kill') kill(cell);
  else if (cell.phase !== LIVE && cell.phase !== STARTING) return;
  else if (command.type === 'restart') cell.injectFirst(() => renew(cell, command.error, 0));
  else {
    const child = findRoute(command.child) as Route;
    // Otherwise it is a child of an earlier life.
    if (!cell.children?.has(child)) return;
    const { error } = command;
    if (command.type === 'child-restarted') restartSiblings(cell, child, error);
    else cell.injectFirst(() => carryOut(cell, decide(cell, error), error));
  }
}

/** The directive for `error`. A faulty `onError` is reported, and stops the actor. */
export function decide(
  { behavior, env, address }: Pick<CellBase, 'behavior' | 'env' | 'address'>,
  error: unknown,
): Directive {
  const { onError = 'resume' } = behavior.supervise;
  if (typeof onError === 'string') return onError;
  try {
    const chosen = onError(error);
    checkValue(address, 'the result of supervise.onError', chosen, directive);
    return chosen;
  } catch (fault) {
    env.hooks.report({ type: 'error', address, name: 'supervise.onError', error: fault });
    return 'stop';
  }
}

export function unknownMessage(behavior: Behavior, address: string, name: string): PostlaneError {
  const known = [...behavior.handlers.keys()].map(quote).join(', ') || 'none';
  const text = `${quote(address)} has no handler for ${quote(name)}. Its messages are: ${known}.`;
  return new PostlaneError('UNKNOWN_MESSAGE', text);
}

function carryOut(cell: CellBase, chosen: Directive, error: unknown): void {
  if (chosen === 'restart') restart(cell, error);
  if (chosen === 'escalate')
    cell.parent?.command({ type: 'escalate', child: cell.route.ref, error });
  if (chosen === 'escalate' || chosen === 'stop') fail(cell, error);
}

function restartSiblings(parent: CellBase, failed: Route, error: unknown): void {
  const { children: strategy = 'one-for-one' } = parent.behavior.supervise;
  if (strategy === 'one-for-one') return;
  let affected = strategy === 'one-for-all';
  for (const child of parent.children ?? []) {
    if (child === failed) affected = true;
    else if (affected) child.command({ type: 'restart', error });
  }
}
