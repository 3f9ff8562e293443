import type { Route } from '../actor/route.ts';
import { Ask, DEFAULT_TIMEOUT_MS } from '../messaging/ask.ts';
import type { CallOptions } from '../messaging/ref-types.ts';
import { type SessionEnd, unreachable } from './outbound-session.ts';

/** The wait of a `send` that is over only when the mailbox confirms it, not when it has left. */
export class SendAck extends Ask {
  override get isSend(): boolean {
    return true;
  }

  override timeOut(): void {
    const env = this.waiter ? 'room' : 'the mailbox to confirm it';
    const text = `timed out after ${this.timeoutMs} ms while waiting for ${env}. Raise timeoutMs`;
    this.giveUp('SEND_TIMEOUT', text);
  }
}

/** Begins the wait for an ask's reply or for a send's receipt. */
export function expect(
  route: Route,
  name: string,
  options: CallOptions | undefined,
  wantsReply: boolean,
): Ask {
  const timeoutMs = options?.timeoutMs ?? (wantsReply ? DEFAULT_TIMEOUT_MS : Infinity);
  const ask = new (wantsReply ? Ask : SendAck)(route, name, timeoutMs, true);
  route.env.askTimeouts.add(ask);
  if (options?.signal !== undefined) ask.abortOn(options.signal);
  return ask;
}

/** Fails the calls that wait for room at an actor that cannot be reached. */
export function rejectWaiting(
  route: Route,
  sessionEnd: Pick<SessionEnd, 'reason' | 'detail'>,
): void {
  const { waiting } = route;
  route.waiting = undefined;
  for (let waiter = waiting?.first; waiter !== undefined; waiter = waiter.next) {
    const { ask } = waiter;
    ask.waiter = undefined;
    ask.reject(unreachable(route.describe(ask.name), sessionEnd, 'not-sent'));
  }
}
