import { queueMicrotask } from '../../mailboxes/timers.ts';
import type { Mailbox, SystemMessage } from '../mailboxes/mailbox.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Behavior, Handler } from './definition.ts';
import type { ActorEnvironment, RunningActor } from './environment.ts';
import type { Watcher } from './events.ts';
import { LazyState } from './lazy-state.ts';
import { NEW, type Phase, STOPPED } from './phase.ts';
import type { Route } from './route.ts';
import type { Runnable } from './scheduler.ts';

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
const { QUEUED, HELD, QUITTING, UNMARKED } = Flag;

/** What an actor has, and whether it may run. Its lifecycle and context act on this part of a cell. */
export abstract class CellBase implements Runnable, RunningActor {
  readonly env: ActorEnvironment;
  readonly id: number;
  readonly route: Route;
  readonly mailbox: Mailbox;
  behavior: Behavior;
  args: unknown;
  /** The address, for an actor that has a name. */
  label: string | undefined = undefined;
  parent: Route | undefined = undefined;
  /** The set that lists this actor: its parent's `children`, or the thread's roots. */
  siblings: Set<Route> | undefined = undefined;
  /** In the order they were spawned. */
  children: Set<Route> | undefined = undefined;
  /** `this` for handlers. Each restart makes a new one. */
  context: { state: unknown } | undefined = undefined;
  phase: Phase = NEW;
  /** Who waits for the unfinished turn, or for the first start. */
  awaited: Reply | undefined = undefined;
  lazyState: LazyState | undefined = undefined;
  next: Runnable | undefined = undefined;
  /** Turns taken, as a 32-bit integer that wraps, and the count from which their rate is measured. */
  turns = 0;
  turnsBefore = 0;
  protected flags = 0;

  constructor(id: number, behavior: Behavior, args: unknown, route: Route, mailbox: Mailbox) {
    this.env = route.env;
    this.id = id;
    this.behavior = behavior;
    this.args = args;
    this.route = route;
    this.mailbox = mailbox;
    this.env.actors++;
  }

  abstract run(): void;
  abstract handle(name: string, payload: unknown, reply: Reply | undefined): void;
  abstract takeTurn(
    handler: Handler,
    name: string,
    payload: unknown,
    reply: Reply | undefined,
  ): void;
  abstract createContext(): { state: unknown };

  get address(): string {
    return this.label ?? `${this.behavior.name}#${this.id}`;
  }

  get lazy(): LazyState {
    this.lazyState ??= new LazyState();
    return this.lazyState;
  }

  get isHeld(): boolean {
    return (this.flags & HELD) !== 0;
  }

  /** There may be something to do. */
  wake(): void {
    if ((this.flags & (QUEUED | HELD)) !== 0) return;
    this.flags |= QUEUED;
    this.env.scheduler.add(this);
  }

  /** Has a new cell start. */
  launch(): void {
    if (this.flags !== 0) return;
    this.flags |= QUEUED;
    if (this.env.current === undefined) this.env.scheduler.add(this);
    else this.env.scheduler.addChild(this);
  }

  /** Takes no message until `release`. */
  hold(): void {
    if (this.isHeld) return;
    this.flags |= this.env.beginWait(this.route) ? HELD | UNMARKED : HELD;
  }

  release(): void {
    if (!this.isHeld) return;
    this.env.endWait(this.route, (this.flags & UNMARKED) !== 0);
    this.flags &= ~(HELD | UNMARKED);
    this.wake();
  }

  /** Stops as soon as the turn in progress has ended. */
  quit(): void {
    this.flags |= QUITTING;
    this.wake();
  }

  /** What held the actor is over. False when the actor was killed meanwhile. */
  resume(): boolean {
    if (this.phase === STOPPED) return false;
    this.awaited = undefined;
    this.release();
    return true;
  }

  runSystemMessage(systemMessage: SystemMessage): void {
    systemMessage();
  }

  /** Runs a signal ahead of the mailbox. */
  injectFirst(systemMessage: SystemMessage): void {
    this.lazy.urgent ??= [];
    this.lazy.urgent.unshift(systemMessage);
    this.wake();
  }

  watch(watcher: Watcher): () => void {
    const { lazy } = this;
    lazy.watchers ??= new Set();
    const watchers = lazy.watchers.add(watcher);
    if (this.phase === STOPPED) {
      queueMicrotask(() => watchers.delete(watcher) && watcher(lazy.endReason));
    }
    return () => watchers.delete(watcher);
  }

  /** Calls the user's code. Every handler and hook goes through here. */
  invoke(handler: Handler, payload: unknown): unknown {
    const { env } = this;
    env.current = this;
    try {
      const { mark } = env.shutdownGate;
      if (mark !== undefined) return mark.run(this.route, handler, this.context, payload);
      return handler.call(this.context, payload);
    } finally {
      env.current = undefined;
    }
  }

  afterTurn(action: () => void): void {
    this.lazy.afterTurn ??= [];
    this.lazy.afterTurn.push(action);
  }

  /** The message in hand is done with, whatever came of it. */
  endTurn(): void {
    this.mailbox.finish();
    const { lazyState } = this;
    if (lazyState === undefined) return;
    lazyState.messageId = undefined;
    lazyState.attempt = 1;
    if (lazyState.afterTurn === undefined) return;
    for (const action of lazyState.afterTurn.splice(0)) action();
  }
}
