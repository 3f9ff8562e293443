import { bareName } from '../messaging/headers.ts';
import type { Reply } from '../messaging/reply.ts';
import { CellBase, Flag } from './cell-base.ts';
import { ActorContext } from './context.ts';
import { DeferredResult, isThenable } from './deferred-result.ts';
import type { Handler } from './definition.ts';
import { start, stop } from './lifecycle.ts';
import { LIVE, NEW, STOPPING } from './phase.ts';
import type { Command } from './route.ts';
import { BATCH_TURNS } from './scheduler.ts';
import { handleCommand, reportError, supervise, unknownMessage } from './supervision.ts';

const { QUEUED, QUITTING } = Flag;

/** One actor on its own thread: it takes messages from the mailbox, one turn at a time. */
export class Cell extends CellBase {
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
    const handler = this.behavior.find(name);
    if (handler !== undefined) this.takeTurn(handler, name, payload, reply);
    else this.handleWithHeaders(name, payload, reply);
  }

  command(command: Command): void {
    handleCommand(this, command);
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
      const message = systemMessage ? undefined : this.lazyState?.unstashed?.pop();
      if (systemMessage) systemMessage();
      else if (message)
        this.takeTurn(message.handler, message.name, message.payload, message.reply);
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
    Promise.resolve(promise)
      .then(
        (value) => reply?.resolve(value),
        (error) => reportError(this, error, name, reply),
      )
      .finally(() => this.env.endWait(this.route, isUnmarked));
  }

  private handleWithHeaders(name: string, payload: unknown, reply: Reply | undefined): void {
    const handler = this.behavior.handlers.get(bareName(name));
    if (handler === undefined) this.refuse(name, reply);
    else {
      const traced = this.env.tracer?.around(handler, name, this.behavior.name, this.address);
      this.takeTurn(traced ?? handler, name, payload, reply);
    }
  }

  private refuse(name: string, reply: Reply | undefined): void {
    this.endTurn();
    reportError(this, unknownMessage(this.behavior, this.address, name), name, reply);
  }
}
