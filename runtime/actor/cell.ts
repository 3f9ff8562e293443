import type { Mailbox, Recipient, SystemMessage } from '../mailboxes/mailbox.ts';
import type { Reply } from '../messaging/reply.ts';
import { type Watcher, WatcherSet, watchEnded } from '../messaging/watcher-set.ts';
import { Activation, Flag, unknownMessage } from './activation.ts';
import { handleCommand } from './commands.ts';
import { ActorContext } from './context.ts';
import { DeferredResult, isThenable } from './deferred-result.ts';
import type { Behavior, Handler } from './definition.ts';
import type { HeldMessage } from './lazy-state.ts';
import { renew, start, stop } from './lifecycle.ts';
import { LIVE, NEW, STOPPED, STOPPING } from './phase.ts';
import type { Command, Route } from './route.ts';
import { BATCH_TURNS } from './scheduler.ts';

const { QUEUED, QUITTING } = Flag;

/** An ordinary actor on its thread: it takes messages from its mailbox, one turn at a time. */
export class Cell extends Activation<HeldMessage> implements Recipient {
  readonly id: number;
  readonly mailbox: Mailbox;
  args: unknown;
  /** The address, for an actor that has a name. */
  label: string | undefined = undefined;
  /** Its cell where it can be, so that a report reaches it before this actor has ended. */
  parent: Route | Cell | undefined = undefined;
  /** The set that lists this actor: its parent's `children`, or the thread's roots. */
  siblings: Set<Route> | undefined = undefined;
  /** In the order they were spawned. */
  children: Set<Route> | undefined = undefined;
  /** `this` for handlers. Each restart makes a new one. */
  context: ActorContext | undefined = undefined;
  /** Who waits for the unfinished turn, or for the first start. */
  awaited: Reply | undefined = undefined;
  /** Turns taken, as a 32-bit integer that wraps, and the count from which their rate is measured. */
  turns = 0;
  turnsBefore = 0;

  constructor(id: number, behavior: Behavior, args: unknown, route: Route, mailbox: Mailbox) {
    super(route, behavior);
    this.id = id;
    this.args = args;
    this.mailbox = mailbox;
  }

  get address(): string {
    return this.label ?? `${this.behavior.name}#${this.id}`;
  }

  run(): void {
    const { scheduler, running } = this.env;
    running[0] = this.id;
    const before = scheduler.turns;
    let budget = BATCH_TURNS;
    let busy = this.step();
    while (busy && !scheduler.countTurn() && --budget > 0) busy = this.step();
    this.turns = (this.turns + scheduler.turns - before) | 0;
    running[0] = 0;
    this.flags &= ~QUEUED;
    if (busy) this.wake();
  }

  /** Has a new cell start. */
  launch(): void {
    if (this.flags !== 0) return;
    this.flags |= QUEUED;
    if (this.env.current === undefined) this.env.scheduler.add(this);
    else this.env.scheduler.addChild(this);
  }

  /** If nothing else waits to run, keeps the next turn for a `runReserved` in a microtask. */
  reserve(): boolean {
    if (this.flags !== 0 || this.phase !== LIVE || !this.env.scheduler.claim()) return false;
    this.flags = QUEUED;
    return true;
  }

  runReserved(name: string, payload: unknown, reply: Reply): void {
    const { scheduler } = this.env;
    if (this.phase === LIVE) this.handle(name, payload, reply);
    else this.env.deadLetter(this.address, name, payload, reply);
    this.turns = (this.turns + 1) | 0;
    this.flags &= ~QUEUED;
    const isAhead = this.lazyState?.urgent?.length || this.lazyState?.unstashed?.length;
    if (this.flags !== 0 || isAhead || this.mailbox.depth !== 0) this.wake();
    scheduler.endClaim();
  }

  handle(name: string, payload: unknown, reply: Reply | undefined): void {
    const handler = this.behavior.find(name) ?? this.handlerFor(name);
    if (handler !== undefined) this.takeTurn(handler, name, payload, reply);
    else this.failTurn({ name, reply }, unknownMessage(this.behavior, this.address, name));
  }

  runSystemMessage(systemMessage: SystemMessage): void {
    systemMessage();
  }

  /** Runs a system message ahead of the mailbox. */
  injectFirst(systemMessage: SystemMessage): void {
    this.lazy.urgent ??= [];
    this.lazy.urgent.unshift(systemMessage);
    this.wake();
  }

  command(command: Command): void {
    handleCommand(this, command);
  }

  watch(watcher: Watcher): () => void {
    if (this.phase === STOPPED) return watchEnded(watcher, this.lazyState?.endReason ?? 'stopped');
    this.lazy.watchers ??= new WatcherSet();
    return this.lazy.watchers.watch(watcher);
  }

  /** Stops as soon as the turn in progress has ended. */
  quit(): void {
    this.flags |= QUITTING;
    this.wake();
  }

  fail(error: unknown, escalates = false): void {
    if (escalates) this.parent?.command({ type: 'escalate', child: this.route.ref, error });
    this.env.hooks.report({ type: 'actor-failed', address: this.address, error });
    stop(this, 'failed');
  }

  createContext(): ActorContext {
    return new ActorContext(this);
  }

  takeTurn(handler: Handler, name: string, payload: unknown, reply: Reply | undefined): void {
    let result: unknown;
    try {
      result = this.invoke(handler, payload);
      if (isThenable(result)) {
        this.awaitTurn(result, handler, name, payload, reply);
        return;
      }
    } catch (error) {
      this.supervise({ handler, name, payload, reply }, error);
      return;
    }
    this.conclude(result, handler, name, payload, reply);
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

  /** What held the actor is over. False when the actor was killed meanwhile. */
  resume(): boolean {
    if (this.phase === STOPPED) return false;
    this.awaited = undefined;
    this.release();
    return true;
  }

  /** Calls `action` when the turn in progress ends. */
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

  /** The message stays in hand, so later mail waits behind it. */
  protected retryTurn({ handler, name, payload, reply }: HeldMessage, delayMs: number): void {
    this.awaited = reply;
    this.pause(delayMs, () => this.resume() && this.takeTurn(handler, name, payload, reply));
  }

  protected failTurn({ name, reply }: Pick<HeldMessage, 'name' | 'reply'>, error: unknown): void {
    this.endTurn();
    this.passOnError(name, reply, error);
  }

  protected restartAfter(error: unknown, delayMs: number): void {
    this.parent?.command({ type: 'child-restarted', child: this.route.ref, error });
    renew(this, error, delayMs);
  }

  /** Does the next thing there is to do. False when there is none, or it has to wait. */
  private step(): boolean {
    if (this.flags === QUEUED && this.lazyState === undefined && this.phase !== NEW) {
      return this.mailbox.deliver(this);
    }
    if (this.isHeld || this.phase >= STOPPING) return false;
    if (this.phase === NEW) start(this);
    else if ((this.flags & QUITTING) !== 0) stop(this, 'stopped');
    else {
      const systemMessage = this.lazyState?.urgent?.pop();
      const held = systemMessage ? undefined : this.lazyState?.unstashed?.pop();
      if (systemMessage) systemMessage();
      else if (held) this.takeTurn(held.handler, held.name, held.payload, held.reply);
      else return this.mailbox.deliver(this);
    }
    return true;
  }

  private awaitTurn(
    pending: PromiseLike<unknown>,
    handler: Handler,
    name: string,
    payload: unknown,
    reply: Reply | undefined,
  ): void {
    this.awaited = reply;
    this.awaitResult(
      pending,
      (result) => this.resume() && this.conclude(result, handler, name, payload, reply),
      (error) => this.resume() && this.supervise({ handler, name, payload, reply }, error),
    );
  }

  private conclude(
    result: unknown,
    handler: Handler,
    name: string,
    payload: unknown,
    reply: Reply | undefined,
  ): void {
    this.endTurn();
    if (typeof result !== 'object' || !(result instanceof DeferredResult)) reply?.resolve(result);
    else if (result.promise) this.replyLater(result.promise, name, reply);
    else {
      this.lazy.stash ??= [];
      this.lazy.stash.push({ handler, name, payload, reply });
    }
  }

  private replyLater(promise: PromiseLike<unknown>, name: string, reply: Reply | undefined): void {
    const isUnmarked = this.env.beginWait(this.route);
    this.lazy.deferredReplies++;
    Promise.resolve(promise)
      .then(
        (value) => reply?.resolve(value),
        (error) => this.passOnError(name, reply, error),
      )
      .finally(() => {
        this.lazy.deferredReplies--;
        this.env.endWait(this.route, isUnmarked);
      });
  }

  /** Gives an error to the asker or, when nobody waits for it any more, to the log and events. */
  private passOnError(name: string, reply: Reply | undefined, error: unknown): void {
    if (reply && !reply.settled) reply.reject(error);
    else this.reportError(name, error);
  }
}
