import { clearTimeout, setTimeout } from 'node:timers';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { Aside, isThenable } from './aside.ts';
import type { Ask } from './ask.ts';
import { ActorContext } from './context.ts';
import type { Behavior, Handler } from './definition.ts';
import type { Watcher } from './events.ts';
import { Extras } from './extras.ts';
import { start, stop } from './lifecycle.ts';
import type { Mailbox, Recipient, Reply, Signal } from './mailbox.ts';
import { LIVE, NEW, type Phase, STOPPED, STOPPING } from './phase.ts';
import { type Command, quote, type Route } from './route.ts';
import type { Runnable } from './scheduler.ts';
import type { Stage } from './stage.ts';
import { obeyCommand, reportError, supervise } from './supervision.ts';
import { untagged } from './trace-tag.ts';

/** Turns that one actor takes before the next gets the thread. */
const BATCH = 256;

// Nothing tells whether a promise is awaited, so a turn that outlasts a call to its own actor by this
// long is taken to be waiting for it. After an `await`, the call may also be a callback's.
const OWN_CALL_MS = 50;
const LIKELY_OWN_CALL_MS = 500;

// Bits of `flags`.
/** In the scheduler's queue, or running. */
const QUEUED = 1;
/** Waiting for a turn, a hook or a backoff to finish. */
const HELD = 2;
/** `this.stop()` was called. */
const QUITTING = 4;
/** Held since before shutdown began. */
const UNMARKED = 8;

/** One actor on its own thread: it takes messages from the mailbox, one turn at a time. */
export class Cell implements Runnable, Recipient {
  readonly stage: Stage;
  readonly id: number;
  readonly route: Route;
  readonly mailbox: Mailbox;
  behavior: Behavior;
  args: unknown;
  /** The address, for an actor that has a name. */
  label: string | undefined = undefined;
  parent: Route | undefined = undefined;
  /** The set that lists this actor: its parent's `children`, or the thread's roots. */
  family: Set<Route> | undefined = undefined;
  /** In the order they were spawned. */
  children: Set<Route> | undefined = undefined;
  /** `this` for handlers. Each restart makes a new one. */
  context: ActorContext | undefined = undefined;
  phase: Phase = NEW;
  /** Who waits for the unfinished turn, or for the first start. */
  awaited: Reply | undefined = undefined;
  extras: Extras | undefined = undefined;
  next: Runnable | undefined = undefined;
  /** Turns taken, as a 32-bit integer that wraps, and the count from which their rate is measured. */
  turns = 0;
  turnsBefore = 0;
  private flags = 0;

  constructor(id: number, behavior: Behavior, args: unknown, route: Route, mailbox: Mailbox) {
    this.stage = route.stage;
    this.id = id;
    this.behavior = behavior;
    this.args = args;
    this.route = route;
    this.mailbox = mailbox;
    this.stage.actors++;
  }

  get address(): string {
    return this.label ?? `${this.behavior.name}#${this.id}`;
  }

  get more(): Extras {
    this.extras ??= new Extras();
    return this.extras;
  }

  get isHeld(): boolean {
    return (this.flags & HELD) !== 0;
  }

  /** There may be something to do. */
  wake(): void {
    if ((this.flags & (QUEUED | HELD)) !== 0) return;
    this.flags |= QUEUED;
    this.stage.scheduler.add(this);
  }

  /** Has a new cell start. */
  launch(): void {
    if (this.flags !== 0) return;
    this.flags |= QUEUED;
    if (this.stage.current === undefined) this.stage.scheduler.add(this);
    else this.stage.scheduler.addChild(this);
  }

  /** Takes no message until `release`. */
  hold(): void {
    if (this.isHeld) return;
    this.flags |= this.stage.beginWait() ? HELD | UNMARKED : HELD;
  }

  release(): void {
    if (!this.isHeld) return;
    this.stage.endWait((this.flags & UNMARKED) !== 0);
    this.flags &= ~(HELD | UNMARKED);
    this.wake();
  }

  /** Stops as soon as the turn in progress has ended. */
  quit(): void {
    this.flags |= QUITTING;
    this.wake();
  }

  run(): void {
    const { scheduler, running } = this.stage;
    running[0] = this.id;
    const before = scheduler.turns;
    let budget = BATCH;
    let busy = this.step();
    while (busy && !scheduler.countTurn() && --budget > 0) busy = this.step();
    this.turns = (this.turns + scheduler.turns - before) | 0;
    running[0] = 0;
    this.flags &= ~QUEUED;
    if (busy) this.wake();
  }

  /** If nothing else waits to run, keeps the next turn for a `runReserved` in a microtask. */
  reserve(): boolean {
    if (this.flags !== 0 || this.phase !== LIVE || !this.stage.scheduler.claim()) return false;
    this.flags = QUEUED;
    return true;
  }

  runReserved(name: string, payload: unknown, reply: Reply): void {
    const { scheduler } = this.stage;
    if (this.phase === LIVE) this.handle(name, payload, reply);
    else this.stage.bury(this.address, name, payload, reply);
    this.turns = (this.turns + 1) | 0;
    this.flags &= ~QUEUED;
    const isAhead = this.extras?.urgent?.length || this.extras?.unstashed?.length;
    if (this.flags !== 0 || isAhead || this.mailbox.depth !== 0) this.wake();
    scheduler.endClaim();
  }

  handle(name: string, payload: unknown, reply: Reply | undefined): void {
    const handler = this.behavior.find(name);
    if (handler !== undefined) this.takeTurn(handler, name, payload, reply);
    else this.handleTagged(name, payload, reply);
  }

  obey(signal: Signal): void {
    signal();
  }

  /** Runs a signal ahead of the mailbox. */
  urge(signal: Signal): void {
    this.more.urgent ??= [];
    this.more.urgent.unshift(signal);
    this.wake();
  }

  command(command: Command): void {
    obeyCommand(this, command);
  }

  watch(watcher: Watcher): () => void {
    const { more } = this;
    more.watchers ??= new Set();
    const watchers = more.watchers.add(watcher);
    if (this.phase === STOPPED) {
      queueMicrotask(() => watchers.delete(watcher) && watcher(more.endReason));
    }
    return () => watchers.delete(watcher);
  }

  /** Calls the user's code. Every handler and hook goes through here. */
  invoke(handler: Handler, payload: unknown): unknown {
    const { stage } = this;
    stage.current = this;
    try {
      const { mark } = stage.door;
      if (mark !== undefined) return mark.run(true, handler.bind(this.context), payload);
      return handler.call(this.context, payload);
    } finally {
      stage.current = undefined;
    }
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
      supervise(this, error, { handler, name, payload, reply });
      return;
    }
    this.conclude(result, handler, name, payload, reply);
  }

  /** The message in hand is done with, whatever came of it. */
  endTurn(): void {
    this.mailbox.finish();
    const { extras } = this;
    if (extras === undefined) return;
    extras.messageId = undefined;
    extras.attempt = 1;
    if (extras.afterTurn === undefined) return;
    for (const action of extras.afterTurn.splice(0)) action();
  }

  /** An ask of this actor by itself. It is handled only if the turn does not wait for it. */
  askSelf(ask: Ask, payload: unknown): Promise<unknown> {
    const { name } = ask;
    this.mustNotAwait(ask);
    this.mailbox.inject(() => ask.settled || this.handle(name, payload, ask));
    ask.onSettled(this.watch(() => this.stage.bury(this.address, name, payload, ask)));
    return ask.promise;
  }

  /** Rejects a call of this actor to itself if the turn seems to be waiting for it. */
  mustNotAwait(ask: Ask): void {
    const what = `${ask.wantsReply ? 'ask' : 'send'} of ${quote(ask.name)}`;
    this.outliveTurn(what, ask.timeoutMs).catch((error) => ask.reject(error));
  }

  /** Resolves when the turn in progress ends. Rejects if that takes so long that it is deadlocked. */
  outliveTurn(what: string, timeoutMs = Infinity): Promise<void> {
    const patienceMs = this.stage.current === this ? OWN_CALL_MS : LIKELY_OWN_CALL_MS;
    return new Promise((resolve, reject) => {
      const giveUp = (): void => {
        const text =
          `${quote(this.address)} awaits its own ${what}, which cannot begin until this turn ends. ` +
          'Use `tell`, `return this.defer(…)` or `this.stop()` instead.';
        if (this.isHeld) reject(new PostlaneError('DEADLOCK', text, { delivery: 'not-sent' }));
        else resolve();
      };
      const timer = setTimeout(giveUp, Math.min(patienceMs, timeoutMs / 2));
      this.more.afterTurn ??= [];
      this.more.afterTurn.push(() => resolve(clearTimeout(timer)));
    });
  }

  /** Does the next thing there is to do. False when there is none, or it has to wait. */
  private step(): boolean {
    if (this.flags === QUEUED && this.extras === undefined && this.phase !== NEW) {
      return this.mailbox.deliver(this);
    }
    if (this.isHeld || this.phase >= STOPPING) return false;
    if (this.phase === NEW) start(this);
    else if ((this.flags & QUITTING) !== 0) stop(this, 'stopped');
    else {
      const signal = this.extras?.urgent?.pop();
      const letter = signal ? undefined : this.extras?.unstashed?.pop();
      if (signal) signal();
      else if (letter) this.takeTurn(letter.handler, letter.name, letter.payload, letter.reply);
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
    this.hold();
    this.awaited = reply;
    Promise.resolve(pending).then(
      (result) => this.resume() && this.conclude(result, handler, name, payload, reply),
      (error) => this.resume() && supervise(this, error, { handler, name, payload, reply }),
    );
  }

  /** What held the actor is over. False when the actor was killed meanwhile. */
  resume(): boolean {
    if (this.phase === STOPPED) return false;
    this.awaited = undefined;
    this.release();
    return true;
  }

  private conclude(
    result: unknown,
    handler: Handler,
    name: string,
    payload: unknown,
    reply: Reply | undefined,
  ): void {
    this.endTurn();
    if (typeof result !== 'object' || !(result instanceof Aside)) reply?.resolve(result);
    else if (result.promise) this.replyLater(result.promise, name, reply);
    else {
      this.more.stash ??= [];
      this.more.stash.push({ handler, name, payload, reply });
    }
  }

  private replyLater(promise: PromiseLike<unknown>, name: string, reply: Reply | undefined): void {
    const isUnmarked = this.stage.beginWait();
    Promise.resolve(promise)
      .then(
        (value) => reply?.resolve(value),
        (error) => reportError(this, error, name, reply),
      )
      .finally(() => this.stage.endWait(isUnmarked));
  }

  private handleTagged(name: string, payload: unknown, reply: Reply | undefined): void {
    const handler = this.behavior.handlers.get(untagged(name));
    if (handler === undefined) this.refuse(name, reply);
    else {
      const traced = this.stage.tracer?.around(handler, name, this.behavior.name, this.address);
      this.takeTurn(traced ?? handler, name, payload, reply);
    }
  }

  private refuse(name: string, reply: Reply | undefined): void {
    const known = [...this.behavior.handlers.keys()].map(quote).join(', ') || 'none';
    const text = `${quote(this.address)} has no handler for ${quote(name)}. Its messages are: ${known}.`;
    this.endTurn();
    reportError(this, new PostlaneError('UNKNOWN_MESSAGE', text), name, reply);
  }
}
