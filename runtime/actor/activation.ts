import type { Logger } from 'pino';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { bareName } from '../messaging/headers.ts';
import { quote } from '../messaging/quote.ts';
import type { Behavior, Directive, Handler } from './definition.ts';
import { inEmptyContext } from './empty-context.ts';
import type { ActorEnvironment } from './environment.ts';
import { LazyState } from './lazy-state.ts';
import { NEW, type Phase, RESTARTING, STARTING } from './phase.ts';
import type { Route } from './route.ts';
import type { Runnable } from './scheduler.ts';
import { backoffMs, decideDirective, RestartBudget } from './supervision.ts';
import type { WaitingTurn } from './waiting-turns.ts';

export const DEFAULT_MAX_ATTEMPTS = 3;
const RETRY_BACKOFF = { minMs: 10, maxMs: 1_000 };

/** The bits of `flags`. */
export const Flag = {
  /** In the scheduler's queue, or running. */
  QUEUED: 1,
  /** Waiting for a turn, a hook or a backoff to finish. */
  HELD: 2,
  /** `this.stop()` was called. */
  QUITTING: 4,
  /** Held since before shutdown began. */
  UNMARKED: 8,
} as const;
const { QUEUED, HELD, UNMARKED } = Flag;

/**
 * An actor in memory on its thread, ordinary or stored: whether it may run, how it waits for its
 * handlers, and what follows when they throw. `Turn` is what a subclass knows of the turn in hand.
 * Each subclass has its own `run`, so that V8 sees one shape in the loop that takes turns.
 */
export abstract class Activation<Turn = unknown> implements Runnable {
  readonly env: ActorEnvironment;
  readonly route: Route;
  behavior: Behavior;
  phase: Phase = NEW;
  lazyState: LazyState | undefined = undefined;
  next: Runnable | undefined = undefined;
  protected flags = 0;
  private waiting: WaitingTurn | undefined = undefined;

  constructor(route: Route, behavior: Behavior) {
    this.env = route.env;
    this.route = route;
    this.behavior = behavior;
    this.env.actors++;
  }

  abstract get address(): string;
  abstract run(): void;
  /** Has a turn that threw run again after `delayMs`, ahead of other mail. */
  protected abstract retryTurn(turn: Turn, delayMs: number): void;
  /** Ends a turn that threw for the last time, and passes its error on. */
  protected abstract failTurn(turn: Turn, error: unknown): void;
  /** Between turns: ends this life, and begins the next `delayMs` later. */
  protected abstract restartAfter(error: unknown, delayMs: number): void;
  /** Between turns: stops as `'failed'`. With `escalates`, its parent is to deal with the error. */
  abstract fail(error: unknown, escalates?: boolean): void;

  get lazy(): LazyState {
    this.lazyState ??= new LazyState();
    return this.lazyState;
  }

  get isHeld(): boolean {
    return (this.flags & HELD) !== 0;
  }

  /** From the start of `started` until a stop or restart begins. */
  get isAlive(): boolean {
    return this.phase >= STARTING && this.phase < RESTARTING;
  }

  /** Counts the runs of the turn in hand since this actor was loaded, from 1. */
  get attempt(): number {
    return this.lazyState?.attempt ?? 1;
  }

  get log(): Logger {
    this.lazy.log ??= this.env.hooks.logger.child({ actor: this.address });
    return this.lazy.log;
  }

  /** Aborted when this life ends. */
  get signal(): AbortSignal {
    if (!this.isAlive) return AbortSignal.abort();
    this.lazy.abort ??= new AbortController();
    return this.lazy.abort.signal;
  }

  /** There may be something to do. */
  wake(): void {
    if ((this.flags & (QUEUED | HELD)) !== 0) return;
    this.flags |= QUEUED;
    this.env.scheduler.add(this);
  }

  /** Takes no message until `release`. */
  hold(): void {
    if (this.isHeld) return;
    this.flags |= this.env.beginWait(this.route) ? HELD | UNMARKED : HELD;
  }

  /** Ends a hold, and any backoff with it. */
  release(): void {
    if (!this.isHeld) return;
    const { env, lazyState, waiting } = this;
    if (waiting !== undefined) env.waitingTurns.remove(waiting);
    this.waiting = undefined;
    if (lazyState?.cancelDelay !== undefined) {
      lazyState.cancelDelay();
      lazyState.cancelDelay = undefined;
    }
    env.endWait(this.route, (this.flags & UNMARKED) !== 0);
    this.flags &= ~(HELD | UNMARKED);
    this.wake();
  }

  /** Holds the actor for a backoff. `then` runs once it is released, unless that happens early. */
  pause(ms: number, then?: () => void): void {
    this.hold();
    this.lazy.cancelDelay = this.env.clock.after(ms, () => {
      this.release();
      if (then) inEmptyContext(then);
    });
  }

  /** Holds the actor for a handler's or hook's promise. The callbacks release it. */
  awaitResult(
    pending: PromiseLike<unknown>,
    onValue: (value: unknown) => unknown,
    onError: (error: unknown) => unknown,
  ): void {
    this.hold();
    this.waiting = this.env.waitingTurns.add(this, Promise.resolve(pending).then(onValue, onError));
  }

  abortSignal(): void {
    const abort = this.lazyState?.abort;
    if (abort === undefined) return;
    this.lazy.abort = undefined;
    inEmptyContext(() => abort.abort());
  }

  /** For an error that no asker waits for. */
  reportError(name: string, error: unknown): void {
    this.env.hooks.report({ type: 'error', address: this.address, name, error });
  }

  /** Between turns: does what the definition's `supervise` says about a child's error. */
  handleEscalation(error: unknown): void {
    this.carryOut(decideDirective(this, error), error);
  }

  /** Between turns: restarts the actor, if its budget allows. */
  restart(error: unknown): void {
    this.lazy.restarts ??= new RestartBudget();
    const delayMs = this.lazy.restarts.spend(this.behavior.supervise, this.env.clock.now());
    if (delayMs === undefined) this.fail(error);
    else this.restartAfter(error, delayMs);
  }

  /** A turn threw. Does what the definition's `supervise` says. */
  protected supervise(turn: Turn, error: unknown): void {
    const chosen = decideDirective(this, error);
    const { maxAttempts = DEFAULT_MAX_ATTEMPTS, backoff = RETRY_BACKOFF } = this.behavior.supervise;
    if (chosen === 'retry' && this.attempt < maxAttempts) {
      this.retryTurn(turn, backoffMs(backoff, this.lazy.attempt++));
      return;
    }
    this.failTurn(turn, error);
    this.carryOut(chosen, error);
  }

  /** The handler of a message whose name may carry headers, made to run in its sender's trace. */
  protected handlerFor(name: string): Handler | undefined {
    const { behavior, env } = this;
    const handler = behavior.handlers.get(name) ?? behavior.handlers.get(bareName(name));
    return (handler && env.tracer?.around(handler, name, behavior.name, this.address)) ?? handler;
  }

  private carryOut(chosen: Directive, error: unknown): void {
    // Passing the error on can end a stored actor, as when its store fails.
    if (!this.isAlive) return;
    if (chosen === 'restart') this.restart(error);
    else if (chosen === 'stop' || chosen === 'escalate') this.fail(error, chosen === 'escalate');
  }
}

export function unknownMessage(behavior: Behavior, address: string, name: string): PostlaneError {
  const known = [...behavior.handlers.keys()].map(quote).join(', ') || 'none';
  const text = `${quote(address)} has no handler for ${quote(name)}. Its messages are: ${known}.`;
  return new PostlaneError('UNKNOWN_MESSAGE', text);
}
