import type { Logger } from 'pino';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { AskTimeouts } from '../messaging/ask-timeouts.ts';
import type { Clock } from '../messaging/clock.ts';
import { quote } from '../messaging/quote.ts';
import type { CallOptions } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Cell } from './cell.ts';
import type { Handler, SpawnOptions } from './definition.ts';
import type { DeadLetterReason, SystemEvent } from './events.ts';
import type { Ref } from './ref.ts';
import type { Locator, Route } from './route.ts';
import { Scheduler } from './scheduler.ts';
import { ShutdownGate } from './shutdown-gate.ts';
import { WaitingTurns } from './waiting-turns.ts';

/** What a thread's actors need from the rest of the system. */
export interface SystemHooks {
  readonly logger: Logger;
  readonly clock: Clock;
  /** Replaces the usual one, in tests. */
  readonly scheduler?: Scheduler;
  readonly copyMessages: boolean;
  /** What `value` would be after a trip to another thread. */
  copy(value: unknown, root: string): unknown;
  report(event: SystemEvent): void;
  spawnChild(parent: Cell, definition: unknown, options: SpawnOptions<unknown> | undefined): Ref;
  /** Resolves once what `ended` sent is in the mailbox of `watcher`. Absent if it is there already. */
  mailInTransit(watcher: Route, ended: Route): Promise<unknown> | undefined;
  /** Makes a cell reachable from other threads, and says how. */
  publish(cell: Cell, capacity: number): Locator;
  /** Tells which actor has the thread, or 0, to whoever finds the thread blocked. */
  readonly running: Float64Array;
}

/** Sees every call made on this thread, and takes those that belong to a stored turn. */
export interface Interceptor {
  /** True when it took the message. */
  tell(route: Route, name: string, payload: unknown): boolean;
  /** The call's result when it took the message. */
  call(
    route: Route,
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> | undefined;
  /** The stop's result when it took the stop. */
  stop(route: Route, timeoutMs: number): Promise<void> | undefined;
}

/** Carries trace context from a message's sender to its handler. */
export interface Tracer {
  /** `name`, with headers if the caller is in a trace. Without `to`, it stays in this process. */
  addHeaders(name: string, to?: Route): string;
  /** `handler`, made to run in the trace that the headers of `name` give. */
  around(handler: Handler, name: string, definition: string, address: string): Handler;
}

/** What the actors of one thread share. */
export class ActorEnvironment {
  readonly hooks: SystemHooks;
  readonly clock: Clock;
  readonly copyMessages: boolean;
  readonly running: Float64Array;
  readonly scheduler: Scheduler;
  readonly askTimeouts: AskTimeouts;
  readonly waitingTurns = new WaitingTurns();
  /** The actor whose code is running, up to its first `await`. */
  current: Cell | undefined = undefined;
  /** The actor that has just read `this.self` after an `await`, and so is about to call it. */
  selfCaller: Cell | undefined = undefined;
  actors = 0;
  /** Turns, hooks, backoffs and deferred replies that are waiting for something. */
  unfinished = 0;
  /** Calls must go through `intercept` and `checkOpen`. One flag keeps both off the usual path. */
  guarded = false;
  intercept: Interceptor | undefined = undefined;
  tracer: Tracer | undefined = undefined;
  /** Shutdown has begun: timers no longer fire. */
  draining = false;
  /** Shutdown is stopping the actors one after another: `terminated` hooks no longer run. */
  stopping = false;
  readonly shutdownGate = new ShutdownGate();

  constructor(hooks: SystemHooks) {
    this.hooks = hooks;
    this.clock = hooks.clock;
    this.copyMessages = hooks.copyMessages;
    this.running = hooks.running;
    this.scheduler = hooks.scheduler ?? new Scheduler();
    this.askTimeouts = new AskTimeouts(hooks.clock);
  }

  interceptWith(intercept: Interceptor): void {
    this.intercept = intercept;
    this.guarded = true;
  }

  traceWith(tracer: Tracer): void {
    this.tracer = tracer;
    this.guarded = true;
  }

  refuseOutsiders(): void {
    this.shutdownGate.refuseOutsiders();
    this.guarded = true;
  }

  /** Counts a turn or a deferred reply as unfinished. Pass the result to `endWait`. */
  beginWait(route: Route): boolean {
    this.unfinished++;
    this.scheduler.renewContext();
    return this.shutdownGate.beginWait(route);
  }

  endWait(route: Route, wasUnmarked: boolean): void {
    this.unfinished--;
    this.shutdownGate.endWait(route, wasUnmarked);
  }

  checkOpen(route: Route, name: string): void {
    if (this.shutdownGate.admits(route)) return;
    throw new PostlaneError(
      'SYSTEM_STOPPED',
      `${route.describe(name)} was refused, because shutdown has begun. Send it before calling shutdown.`,
      { delivery: 'not-sent' },
    );
  }

  copyFor(route: Route, value: unknown, root: string): unknown {
    return route.copies ? this.hooks.copy(value, root) : value;
  }

  /** Reports a message that will not be handled, and tells its asker. */
  deadLetter(
    address: string,
    name: string,
    payload: unknown,
    reply: Reply | undefined,
    reason: DeadLetterReason = 'actor-stopped',
  ): void {
    this.hooks.report({ type: 'dead-letter', address, name, payload, reason });
    reply?.reject(
      new PostlaneError(
        'ACTOR_STOPPED',
        `${quote(address)} stopped without handling ${quote(name)}. Spawn it again, or watch it to learn when it stops.`,
        { delivery: 'not-sent' },
      ),
    );
  }
}
