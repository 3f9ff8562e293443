import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Clock } from './clock.ts';
import type { Reply } from './mailbox.ts';
import type { Route } from './route.ts';
import type { Parcel } from './waitlist.ts';

export const DEFAULT_TIMEOUT_MS = 30_000;

// One shared executor hands over a new promise's functions, so an ask allocates no closure.
let fulfil: (value: unknown) => void;
let fail: (error: unknown) => void;
function capture(resolve: typeof fulfil, reject: typeof fail): void {
  fulfil = resolve;
  fail = reject;
}

/** A caller's wait: for an ask's reply, or for a send's room. It always settles, and only once. */
export class Ask implements Reply {
  readonly promise: Promise<unknown>;
  readonly route: Route;
  readonly name: string;
  readonly timeoutMs: number;
  readonly wantsReply: boolean;
  settled = false;
  /** Set while the message waits for room. */
  parcel: Parcel | undefined = undefined;
  /** The number under which another thread replies, or 0. */
  ticket = 0;
  /** For a `waitFree` actor: how far its lane must be read to have passed this message. */
  position: number | undefined = undefined;
  /** Undoes the timer and the abort listener. */
  cleanUp: (() => void) | undefined = undefined;
  private readonly fulfil: (value: unknown) => void;
  private readonly fail: (error: unknown) => void;

  constructor(route: Route, name: string, timeoutMs: number, wantsReply: boolean) {
    this.promise = new Promise(capture);
    this.fulfil = fulfil;
    this.fail = fail;
    this.route = route;
    this.name = name;
    this.timeoutMs = timeoutMs;
    this.wantsReply = wantsReply;
  }

  resolve(value: unknown): void {
    if (this.settle()) this.fulfil(value);
  }

  reject(error: unknown): void {
    if (this.settle()) this.fail(error);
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
    signal.addEventListener('abort', abort);
    this.onSettled(() => signal.removeEventListener('abort', abort));
  }

  timeOut(): void {
    const advice = this.parcel
      ? 'while waiting for room. Slow the sender, or raise the capacity or timeoutMs'
      : 'without a reply. Raise timeoutMs; if actors ask each other in a cycle, have one ' +
        '`return this.defer(…)`';
    const code = this.wantsReply ? 'ASK_TIMEOUT' : 'SEND_TIMEOUT';
    this.giveUp(code, `timed out after ${this.timeoutMs} ms ${advice}`);
  }

  /** Stops waiting, and withdraws the message if it is not yet enqueued. */
  giveUp(code: PostlaneError['code'], what: string, cause?: unknown): void {
    const withdrawn = this.parcel !== undefined && this.route.withdraw(this.parcel);
    const text = `${this.route.describe(this.name)} ${what}.`;
    const delivery = withdrawn ? 'not-sent' : 'unknown';
    this.reject(
      new PostlaneError(code, text, cause === undefined ? { delivery } : { delivery, cause }),
    );
  }

  private settle(): boolean {
    if (this.settled) return false;
    this.settled = true;
    // A long message can be answered before its sender has seen it arrive.
    if (this.parcel !== undefined) this.route.withdraw(this.parcel);
    this.route.forget(this);
    this.cleanUp?.();
    return true;
  }
}

/**
 * The deadlines of one thread's asks. Most asks settle within the slice that made them, so an ask
 * gets a timer only once it has outlived a turn of the event loop.
 */
export class Deadlines {
  private readonly clock: Clock;
  private fresh: Ask[] = [];
  private readonly timed = new Set<Ask>();
  private armingSoon = false;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  add(ask: Ask): void {
    const { fresh } = this;
    const last = fresh.length - 1;
    if (last >= 0 && fresh[last].settled) fresh[last] = ask;
    else fresh.push(ask);
    if (this.armingSoon) return;
    this.armingSoon = true;
    setImmediate(this.arm);
  }

  /** Every ask that has not settled. */
  pending(): Ask[] {
    return [...this.timed, ...this.fresh.filter((ask) => !ask.settled)];
  }

  readonly arm = (): void => {
    const { fresh } = this;
    this.fresh = [];
    this.armingSoon = false;
    for (const ask of fresh) {
      if (ask.settled) continue;
      const cancel = this.clock.after(ask.timeoutMs, () => ask.timeOut());
      this.timed.add(ask);
      ask.onSettled(() => {
        cancel();
        this.timed.delete(ask);
      });
    }
  };
}
