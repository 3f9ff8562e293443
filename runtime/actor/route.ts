import { MailboxFullError, PostlaneError } from '../../mailboxes/errors.ts';
import { clearTimeout } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import {
  Ask,
  type AskRoute,
  type Awaits,
  DEFAULT_TIMEOUT_MS,
  type WaitingMessage,
} from '../messaging/ask.ts';
import { withCallerStack } from '../messaging/caller-stack.ts';
import { quote } from '../messaging/quote.ts';
import type { CallOptions, MessageId, Outcome } from '../messaging/ref-types.ts';
import { Waitlist } from '../messaging/waitlist.ts';
import type { Watcher } from '../messaging/watcher-set.ts';
import type { ActorEnvironment } from './environment.ts';
import { aName, Ref } from './ref.ts';
import { askSelf, mustNotAwait, outliveTurn } from './self-calls.ts';

/** A ref as it travels. `kind` picks the resolver that turns it back into a route. */
export interface Locator {
  readonly kind: string;
  readonly address: string;
}

/** What the runtime tells an actor, outside its mailbox's room. */
export type Command =
  /** Stop behind what is queued. */
  | { readonly type: 'stop' }
  /** End now, even in the middle of a turn. */
  | { readonly type: 'kill' }
  /** Restart with a sibling. */
  | { readonly type: 'restart'; readonly error: unknown }
  | ChildReport;

/** What a child tells its parent. */
export interface ChildReport {
  readonly type: 'child-restarted' | 'escalate';
  readonly child: Ref;
  readonly error: unknown;
}

/** Sends and asks that one thread may have waiting for room at one actor. */
const MAX_WAITING = 1_000_000;

const CALL_RULES = { id: is.anything, signal: is.abortSignal, timeoutMs: is.timeout };

/**
 * One thread's way to one actor. This class keeps calls in order and has them wait for room;
 * each subclass knows how to put a message into its kind of mailbox.
 */
export abstract class Route implements AskRoute {
  readonly env: ActorEnvironment;
  readonly ref: Ref = new Ref(this);
  /** Present only while something waits. */
  waiting: Waitlist | undefined = undefined;

  constructor(env: ActorEnvironment) {
    this.env = env;
  }

  abstract get address(): string;
  /** This thread's messages that the actor has not yet taken. */
  abstract get load(): number;
  abstract locate(): Locator;
  abstract command(command: Command): void;
  /** Calls `watcher` once when the actor is gone, never from within this call. Returns the undo. */
  abstract watch(watcher: Watcher): () => void;
  /** Enqueues now, or returns false for lack of room. A stopped actor's mail is a dead letter: true. */
  protected abstract offer(name: string, payload: unknown, ask: Ask | undefined): boolean;
  /** Fixes the payload as it is now, for a message that has to wait. */
  protected abstract hold(name: string, payload: unknown): unknown;
  /** `offer` for what `hold` returned. After false, the subclass calls `admit` when there is room. */
  protected abstract offerHeld(held: unknown, name: string, ask: Ask | undefined): boolean;

  tell(name: string, payload: unknown): void {
    const { env } = this;
    env.selfCaller = undefined;
    if (env.guarded || typeof name !== 'string') {
      checkName(name);
      name = env.tracer?.addHeaders(name, this) ?? name;
      if (env.intercept?.tell(this, name, payload)) return;
      env.checkOpen(this, name);
    }
    if (this.waiting !== undefined || !this.offer(name, payload, undefined)) {
      throw this.refusal();
    }
  }

  /** `ask`, or `send` without `wantsReply`. Never throws: it rejects. */
  call(
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    const { env } = this;
    const caller = env.current ?? env.selfCaller;
    env.selfCaller = undefined;
    try {
      if (options !== undefined) this.checkCall(name, options);
      if (env.guarded || typeof name !== 'string') {
        checkName(name);
        name = env.tracer?.addHeaders(name, this) ?? name;
        const joined = env.intercept?.call(this, name, payload, options, wantsReply);
        if (joined !== undefined) return joined;
        env.checkOpen(this, name);
      }
      if (caller === undefined || caller.route !== this) {
        return this.submit(name, payload, options, wantsReply);
      }
      if (wantsReply) {
        const copy = env.copyFor(this, payload, 'payload');
        return askSelf(caller, this.begin(name, options, 'reply'), copy);
      }
      const sent = this.submit(name, payload, options, false);
      if (this.waiting?.last) mustNotAwait(caller, this.waiting.last.ask);
      return sent;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** The part of `call` that comes after its checks. May throw. */
  submit(
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    if (!wantsReply && this.waiting === undefined && this.offer(name, payload, undefined)) {
      return this.env.scheduler.pace();
    }
    const ask = this.begin(name, options, wantsReply ? 'reply' : 'room');
    try {
      if (!wantsReply || this.waiting !== undefined || !this.offer(name, payload, ask)) {
        this.wait(this.hold(name, payload), ask);
      }
    } catch (error) {
      ask.reject(error);
    }
    return ask.settled ? this.paced(ask) : ask.promise;
  }

  /**
   * `submit` for a mailbox that promises more than room, given what `hold` returned. A send is passed
   * to `offerHeld` as an ask is, and the subclass resolves it when the mailbox confirms it.
   */
  protected submitConfirmed(
    held: unknown,
    name: string,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    const ask = this.begin(name, options, wantsReply ? 'reply' : 'confirmation');
    try {
      if (this.waiting !== undefined || !this.offerHeld(held, name, ask)) this.wait(held, ask);
    } catch (error) {
      ask.reject(error);
    }
    return ask.settled ? this.paced(ask) : ask.promise;
  }

  async stop(options?: { timeoutMs?: number }): Promise<void> {
    is.checkOptions('stop', options, { timeoutMs: is.timeout });
    const caller = this.env.current ?? this.env.selfCaller;
    this.env.selfCaller = undefined;
    if (caller?.route === this) await outliveTurn(caller, 'stop', options?.timeoutMs);
    const timeoutMs = options?.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    await (this.env.intercept?.stop(this, timeoutMs) ?? this.halt(timeoutMs)).catch((error) => {
      throw withCallerStack(error, 'stop');
    });
  }

  /** `stop` without the checks on its caller. */
  halt(timeoutMs: number): Promise<void> {
    return new Promise((resolve, reject) => {
      const cancel = this.env.clock.after(timeoutMs, () => {
        unwatch();
        this.command({ type: 'kill' });
        const text =
          `${quote(this.address)} did not stop within ${timeoutMs} ms and is being ended; what it ` +
          'had queued becomes dead letters. Raise timeoutMs, or keep its turns short with `this.defer`.';
        reject(new PostlaneError('STOP_TIMEOUT', text));
      });
      const unwatch = this.watch((reason) => {
        cancel();
        if (reason !== 'unreachable') return resolve();
        const text = `${quote(this.address)} became unreachable, so it may not have stopped. Try again when its node is back.`;
        reject(new PostlaneError('UNREACHABLE', text, { delivery: 'unknown' }));
      });
      this.requestStop();
    });
  }

  /** Commands a stop, behind the calls that wait for room. */
  requestStop(): void {
    const stop = (): void => this.command({ type: 'stop' });
    if (this.waiting) this.waiting.whenPassed(stop);
    else stop();
  }

  outcome(_id: MessageId): Promise<Outcome> {
    return Promise.reject(this.notRecoverable('outcome'));
  }

  delete(): Promise<void> {
    return Promise.reject(this.notRecoverable('delete'));
  }

  /** True once this thread knows that the actor has stopped. */
  get isGone(): boolean {
    return false;
  }

  /** Whether payloads for this actor are copied even on its own thread. */
  get copies(): boolean {
    return true;
  }

  withdraw(waiter: WaitingMessage): boolean {
    this.waiting?.remove(waiter);
    this.admit();
    return true;
  }

  /** Undoes `hold`, for a dead letter at shutdown. A route that reports its own gives nothing. */
  unhold(_held: unknown): { payload: unknown } | undefined {
    return undefined;
  }

  forget(_ask: Ask): void {}

  isWaitingForRoom(ask: Ask): boolean {
    return ask.waiter !== undefined;
  }

  admit(): void {
    const { waiting } = this;
    if (waiting === undefined) return;
    for (let waiter = waiting.first; waiter !== undefined; waiter = waiting.first) {
      const { ask } = waiter;
      // Cleared first, or an ask that the offer itself rejects would withdraw the message.
      ask.waiter = undefined;
      const needsOnlyRoom = ask.awaits === 'room';
      if (!this.offerHeld(waiter.held, ask.name, needsOnlyRoom ? undefined : ask)) {
        ask.waiter = waiter;
        return;
      }
      waiting.remove(waiter);
      if (needsOnlyRoom) ask.resolve(undefined);
    }
    clearTimeout(waiting.timer);
    this.waiting = undefined;
  }

  describe(name: string): string {
    return `Message ${quote(name)} to ${quote(this.address)}`;
  }

  /** Why `tell` could not enqueue. */
  protected refusal(): PostlaneError {
    return new MailboxFullError(this.explainFull());
  }

  protected explainFull(): string {
    return (
      `${quote(this.address)} has ${this.load} unhandled messages from this thread.\n` +
      "Use `await ref.send(…)` to wait for room, or raise the mailbox's capacity."
    );
  }

  /** Throws unless this actor's mailbox can honour `id`. */
  protected checkId(_id: MessageId): void {
    throw this.notRecoverable('An id');
  }

  protected begin(name: string, options: CallOptions | undefined, awaits: Awaits): Ask {
    const timeoutMs = options?.timeoutMs ?? (awaits === 'reply' ? DEFAULT_TIMEOUT_MS : Infinity);
    const ask = new Ask(this, name, timeoutMs, awaits);
    this.env.askTimeouts.add(ask);
    if (options?.signal !== undefined) ask.abortOn(options.signal);
    return ask;
  }

  /** The promise of a call that settled at once, so that a loop of them cannot starve the thread. */
  protected paced(ask: Ask): Promise<unknown> {
    return this.env.scheduler.pace().then(() => ask.promise);
  }

  protected wait(held: unknown, ask: Ask): void {
    this.waiting ??= new Waitlist();
    if (this.waiting.size >= MAX_WAITING) {
      throw new MailboxFullError(
        `${MAX_WAITING} calls already wait for room at ${quote(this.address)}. Await each send before making more.`,
      );
    }
    this.waiting.add(held, ask);
    if (this.waiting.size === 1) this.admit();
  }

  private checkCall(name: string, options: CallOptions): void {
    is.checkOptions('send or ask', options, CALL_RULES);
    if (options.id !== undefined) this.checkId(options.id);
    if (!options.signal?.aborted) return;
    throw new PostlaneError('ABORTED', `${this.describe(name)} was aborted by its signal.`, {
      delivery: 'not-sent',
      cause: options.signal.reason,
    });
  }

  private notRecoverable(what: string): PostlaneError {
    const text = `${what} needs a recoverable actor, and ${quote(this.address)} is not one. Spawn it with \`mailbox: recoverable()\`.`;
    return new PostlaneError('ID_UNSUPPORTED', text, { delivery: 'not-sent' });
  }
}

function checkName(name: unknown): void {
  if (typeof name !== 'string')
    is.checkValue('tell, send or ask', "the message's name", name, aName);
}
