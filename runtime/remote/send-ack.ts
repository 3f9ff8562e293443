import type { Route } from '../actor/route.ts';
import { Ask, DEFAULT_TIMEOUT_MS } from '../messaging/ask.ts';
import type { CallOptions } from '../messaging/ref-types.ts';
import { type Parting, unreachable } from './outbound-session.ts';

/** The wait of a `send` that is over only when the mailbox confirms it, not when it has left. */
export class Receipt extends Ask {
  override timeOut(): void {
    const stage = this.parcel ? 'room' : 'the mailbox to confirm it';
    const text = `timed out after ${this.timeoutMs} ms while waiting for ${stage}. Raise timeoutMs`;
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
  const ask = new (wantsReply ? Ask : Receipt)(route, name, timeoutMs, true);
  route.stage.deadlines.add(ask);
  if (options?.signal !== undefined) ask.abortOn(options.signal);
  return ask;
}

/** Fails the calls that wait for room at an actor that cannot be reached. */
export function rejectWaiting(route: Route, parting: Pick<Parting, 'reason' | 'detail'>): void {
  const { waiting } = route;
  route.waiting = undefined;
  for (let parcel = waiting?.first; parcel !== undefined; parcel = parcel.next) {
    const { ask } = parcel;
    ask.parcel = undefined;
    ask.reject(unreachable(route.describe(ask.name), parting, 'not-sent'));
  }
}
