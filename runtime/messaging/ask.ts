import { onAbort } from '../../mailboxes/abort.ts';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { rejectionWithCallerStack, stackOfAwaiters } from './caller-stack.ts';
import type { Reply } from './reply.ts';

export const DEFAULT_TIMEOUT_MS = 30_000;

/** A message that waits for room, in the form its route's `hold` gave it. */
export interface WaitingMessage {
  readonly held: unknown;
  readonly ask: Ask;
  /** Runs when this message has left the list: a `stop` that must not overtake it. */
  afterwards: (() => void) | undefined;
  previous: WaitingMessage | undefined;
  next: WaitingMessage | undefined;
}

/** What an ask needs of its route. */
export interface AskRoute {
  readonly address: string;
  /** The subject of an error about one message. */
  describe(name: string): string;
  /** Enqueues waiting messages for as long as there is room. */
  admit(): void;
  /** Takes a waiting message back. False when it may have been enqueued all the same. */
  withdraw(waiter: WaitingMessage): boolean;
  /** An ask has settled. */
  forget(ask: Ask): void;
}

/** What ends a call's wait. A confirmation is a mailbox's word that it has the message safe. */
export type Awaits = 'room' | 'confirmation' | 'reply';

/** The signals of calls that have no timeout. Kept aside, so that an ask has no field for one. */
const signals = new WeakMap<Ask, AbortSignal>();

/** A caller's wait: for an ask's reply, or for a send's room or confirmation. It settles once. */
export class Ask implements Reply {
  readonly route: AskRoute;
  readonly name: string;
  readonly timeoutMs: number;
  readonly awaits: Awaits;
  settled = false;
  /** Set while the message waits for room. */
  waiter: WaitingMessage | undefined = undefined;
  /** The number under which another thread replies, or 0. */
  ticket = 0;
  /** For a `waitFree` actor: how far its lane must be read to have passed this message. */
  position: number | undefined = undefined;
  /** Undoes the timer and the abort listener. */
  cleanUp: (() => void) | undefined = undefined;
  private made: Promise<unknown> | undefined = undefined;
  private fulfil: ((value: unknown) => void) | undefined = undefined;
  /** What it settled with, if that was before anyone took its promise. */
  private outcome: unknown = undefined;
  private failed = false;

  constructor(route: AskRoute, name: string, timeoutMs: number, awaits: Awaits) {
    this.route = route;
    this.name = name;
    this.timeoutMs = timeoutMs;
    this.awaits = awaits;
  }

  /** The caller's promise, made on first use. */
  get promise(): Promise<unknown> {
    this.made ??= new Promise((resolve) => {
      this.fulfil = resolve;
      if (this.settled) resolve(this.failed ? this.rejection(this.outcome) : this.outcome);
    });
    return this.made;
  }

  /** The reply itself if it has come, and otherwise the promise. */
  get result(): unknown {
    return this.settled && !this.failed ? this.outcome : this.promise;
  }

  /** Known only for a call that has no timeout. */
  get signal(): AbortSignal | undefined {
    return signals.get(this);
  }

  /** The async stack of whoever awaits this call. */
  callerStack(): Promise<string> {
    const { fulfil } = this;
    if (fulfil === undefined || this.settled) return Promise.resolve('');
    const outcome = new Promise((resolve) => {
      this.fulfil = resolve;
    });
    return stackOfAwaiters(fulfil, outcome);
  }

  resolve(value: unknown): void {
    if (!this.settle()) return;
    if (this.fulfil !== undefined) this.fulfil(value);
    else this.outcome = value;
  }

  reject(error: unknown): void {
    if (!this.settle()) return;
    this.failed = true;
    if (this.fulfil !== undefined) this.fulfil(this.rejection(error));
    else this.outcome = error;
  }

  onSettled(action: () => void): void {
    const earlier = this.cleanUp;
    this.cleanUp = earlier
      ? () => {
          earlier();
          action();
        }
      : action;
  }

  abortOn(signal: AbortSignal): void {
    const abort = (): void => this.giveUp('ABORTED', 'was aborted by its signal', signal.reason);
    this.onSettled(onAbort(signal, abort));
    if (this.timeoutMs === Infinity) signals.set(this, signal);
  }

  timeOut(): void {
    // There may be room that a deep mailbox has not yet given out.
    if (this.awaits === 'room') this.route.admit();
    if (this.settled) return;
    const advice = this.waiter
      ? 'while waiting for room. Slow the sender, or raise the capacity or timeoutMs'
      : this.awaits === 'confirmation'
        ? 'while waiting for the mailbox to confirm it. Raise timeoutMs'
        : 'without a reply. Raise timeoutMs; if actors ask each other in a cycle, have one ' +
          '`return this.defer(…)`';
    const code = this.awaits === 'reply' ? 'ASK_TIMEOUT' : 'SEND_TIMEOUT';
    this.giveUp(code, `timed out after ${this.timeoutMs} ms ${advice}`);
  }

  /** Stops waiting, and withdraws the message if it is not yet enqueued. */
  giveUp(code: PostlaneError['code'], what: string, cause?: unknown): void {
    const withdrawn = this.waiter !== undefined && this.route.withdraw(this.waiter);
    const text = `${this.route.describe(this.name)} ${what}.`;
    const delivery = withdrawn ? 'not-sent' : 'unknown';
    this.reject(
      new PostlaneError(code, text, cause === undefined ? { delivery } : { delivery, cause }),
    );
  }

  private rejection(error: unknown): Promise<never> {
    return rejectionWithCallerStack(error, this.route.describe(this.name));
  }

  private settle(): boolean {
    if (this.settled) return false;
    this.settled = true;
    // A long message can be answered before its sender has seen it arrive.
    if (this.waiter !== undefined) this.route.withdraw(this.waiter);
    this.route.forget(this);
    this.cleanUp?.();
    return true;
  }
}
