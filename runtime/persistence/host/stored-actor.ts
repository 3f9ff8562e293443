import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import { isThenable } from '../../actor/deferred-result.ts';
import type { Behavior, Handler } from '../../actor/definition.ts';
import { inEmptyContext } from '../../actor/empty-context.ts';
import { backoffMs, RestartBudget } from '../../actor/restart-budget.ts';
import {
  DEFAULT_MAX_ATTEMPTS,
  decide,
  RETRY_BACKOFF,
  unknownMessage,
} from '../../actor/supervision.ts';
import { bareName } from '../../messaging/headers.ts';
import { quote } from '../../messaging/quote.ts';
import type { PersistenceClient } from '../client.ts';
import {
  type ActivationSnapshot,
  type Deactivation,
  type Delivery,
  isReadOnly,
  NO_BYTES,
  type TurnReport,
} from '../protocol.ts';
import type { StoredRoute } from '../stored-route.ts';
import { AfterCommitSends, type SendingActor } from './after-commit.ts';
import { RunLoop } from './run-loop.ts';
import type { ContextOwner } from './stored-context.ts';
import { type Changes, NO_CHANGES, StoredState } from './stored-state.ts';
import type { StoredTable } from './stored-table.ts';
import { Turn } from './turn.ts';

/** The thread that an actor runs on. */
export interface TurnScope {
  readonly client: PersistenceClient;
  /** Calls a handler so that it, and all it awaits, belongs to `turn`. */
  enter(turn: Turn, handler: Handler, context: unknown, payload: unknown): unknown;
  /** Around the wait for a handler's promise, even if its turn is abandoned meanwhile. */
  beginAwait(): void;
  endAwait(): void;
  vacate(activationId: number): void;
}

const noHook: Handler = () => undefined;

/** A recoverable actor on its thread. It takes turns, and reports each to the coordinator. */
export class StoredActor extends RunLoop implements ContextOwner, SendingActor {
  readonly client: PersistenceClient;
  readonly route: StoredRoute;
  readonly activationId: number;
  behavior = undefined as unknown as Behavior;
  afterCommit: AfterCommitSends | undefined = undefined;
  private readonly scope: TurnScope;
  private readonly contents: StoredState;
  private readonly mail: Delivery[] = [];
  private phase: 'loading' | 'starting' | 'live' | 'stopping' | 'gone' = 'loading';
  /** Until the first start. */
  private snapshot: ActivationSnapshot | undefined;
  private turn: Turn | undefined = undefined;
  private retries = 0;
  private deactivation: Deactivation | undefined = undefined;
  private restartAfterMs = 0;
  private restarts: RestartBudget | undefined = undefined;
  private abort: AbortController | undefined = undefined;

  constructor(
    scope: TurnScope,
    snapshot: ActivationSnapshot,
    rows: Map<string, Uint8Array> | undefined,
  ) {
    super(scope.client.runtime.env);
    this.scope = scope;
    this.client = scope.client;
    this.route = scope.client.routeFor(snapshot.locator);
    this.activationId = snapshot.activationId;
    this.snapshot = snapshot;
    this.contents = new StoredState(this, rows);
    this.env.actors++;
  }

  get table(): StoredTable {
    return this.contents.table;
  }

  get signal(): AbortSignal {
    if (this.phase === 'stopping' || this.phase === 'gone') return AbortSignal.abort();
    this.abort ??= new AbortController();
    return this.abort.signal;
  }

  turnFor(what: string): Turn {
    if (this.turn !== undefined) return this.turn;
    throw new PostlaneError(
      'NOT_ALLOWED',
      `${quote(this.route.address)} used \`this.${what}\` after its turn had ended. Await that work in the handler, or have it send the actor a message.`,
    );
  }

  begin(behavior: Behavior): void {
    if (this.phase !== 'loading') return;
    this.behavior = behavior;
    this.phase = 'starting';
    this.wake();
  }

  deliver(delivery: Delivery): void {
    this.mail.push(delivery);
    this.wake();
  }

  /** Leaves once the turn in progress has ended. Messages not yet taken stay with the coordinator. */
  leave(reason: Deactivation['reason'], error?: unknown): void {
    this.deactivation ??= { activationId: this.activationId, reason, error };
    if (this.phase === 'loading') this.phase = 'starting';
    this.wake();
  }

  /** Ends here and now. Whatever a turn in progress goes on to do is not committed. */
  abandon(): void {
    if (this.phase === 'gone') return;
    this.phase = 'gone';
    this.turn?.abandon();
    this.resume();
    this.env.actors--;
    this.scope.vacate(this.activationId);
    const { abort } = this;
    if (abort) inEmptyContext(() => abort.abort());
  }

  reportError(name: string, error: unknown): void {
    const { env, address } = this.route;
    env.hooks.report({ type: 'error', address, name, error });
  }

  protected step(): boolean {
    const { phase, deactivation, mail } = this;
    if (phase === 'loading' || phase === 'gone') return false;
    if (phase === 'starting') {
      if (deactivation) this.deactivate(deactivation);
      else this.start();
    } else if (deactivation || phase === 'stopping') this.stop();
    else if (mail.length === 0 || this.afterCommit?.isFull) return false;
    else {
      const { name: sent, payload, attempt } = mail[0];
      const { behavior, env } = this;
      const plain = behavior.handlers.get(sent);
      const name = plain ? sent : bareName(sent);
      const handler = plain ?? behavior.handlers.get(name);
      const turn = new Turn(
        this,
        name,
        mail[0],
        attempt + this.retries,
        isReadOnly(behavior, name),
      );
      const traced =
        handler && env.tracer?.around(handler, sent, behavior.name, this.route.address);
      this.take(turn, traced ?? handler, payload);
    }
    return true;
  }

  private start(): void {
    try {
      if (this.snapshot) this.contents.restore(this.snapshot, this.behavior);
      this.takeHook('started');
    } catch (error) {
      this.leave('failed', error);
    }
  }

  private stop(): void {
    this.phase = 'stopping';
    this.abort?.abort();
    this.abort = undefined;
    this.takeHook('stopped');
  }

  private deactivate({ activationId, reason, error }: Deactivation): void {
    this.abandon();
    this.client.coordinator.deactivate({
      activationId,
      reason,
      error: this.client.runtime.serializer.portable(error),
    });
  }

  private takeHook(name: 'started' | 'stopped'): void {
    const hook = this.behavior[name];
    this.take(
      new Turn(this, name, { stamp: hook ? randomUUID() : '' }, 1, false),
      hook ?? noHook,
      undefined,
    );
  }

  private take(turn: Turn, handler: Handler | undefined, bytes: Uint8Array | undefined): void {
    let result: unknown;
    this.turn = turn;
    try {
      if (handler === undefined) throw unknownMessage(this.behavior, this.route.address, turn.name);
      const payload = bytes && this.client.storedSerializer.unpack(bytes);
      result = this.scope.enter(turn, handler, this.contents.context, payload);
      if (isThenable(result)) {
        this.awaitResult(turn, result);
        return;
      }
    } catch (error) {
      this.fail(turn, error);
      return;
    }
    this.conclude(turn, result);
  }

  private awaitResult(turn: Turn, result: unknown): void {
    this.hold();
    this.scope.beginAwait();
    Promise.resolve(result).then(
      (value) => {
        this.scope.endAwait();
        this.conclude(turn, value);
      },
      (error) => {
        this.scope.endAwait();
        this.fail(turn, error);
      },
    );
  }

  /** Ends `turn`. False when the actor was abandoned meanwhile. */
  private close(turn: Turn): boolean {
    if (turn.isOpen) turn.close();
    this.turn = undefined;
    this.resume();
    return this.phase !== 'gone';
  }

  private conclude(turn: Turn, result: unknown): void {
    if (!this.close(turn)) return;
    const { client, contents, phase } = this;
    const routes = turn.sends && [...turn.sends.values()];
    if (routes) for (const route of routes) client.charge(route, undefined);
    try {
      const value = phase === 'live' ? this.packReply(result) : NO_BYTES;
      const saves = phase === 'live' ? !turn.isReadOnly : this.snapshot?.args !== undefined;
      const changes = contents.changes(turn, saves || !!turn.sends || !!turn.timers);
      this.report(false, value, changes, turn);
      contents.keep(changes);
    } catch (error) {
      if (routes) for (const route of routes) client.credit(route.to, 1);
      this.fail(turn, error);
      return;
    }
    if (turn.postponed !== undefined) {
      this.afterCommit ??= new AfterCommitSends(this);
      this.afterCommit.add(turn.postponed);
    }
    if (turn.quits) this.leave(phase === 'starting' ? 'declined' : 'stopped');
    if (this.phase === 'starting') {
      this.phase = 'live';
      this.snapshot = undefined;
    } else if (this.phase === 'stopping') this.stopped();
  }

  /** Only a reply that an asker waits for can fail its turn. */
  private packReply(result: unknown): Uint8Array {
    const { reply } = this.mail[0];
    const { storedSerializer } = this.client;
    if (reply === 'unwanted') return NO_BYTES;
    try {
      return storedSerializer.pack(result, 'reply');
    } catch (error) {
      if (reply === 'awaited') throw error;
      return storedSerializer.pack(undefined, 'reply');
    }
  }

  private fail(turn: Turn, error: unknown): void {
    if (!this.close(turn)) return;
    turn.abandon();
    this.contents.undo();
    if (this.phase === 'starting') this.leave('failed', error);
    else if (this.phase === 'live') this.supervise(turn, error);
    else {
      this.reportError('stopped', error);
      this.stopped();
    }
  }

  private report(failed: boolean, value: Uint8Array, { state, rows }: Changes, turn?: Turn): void {
    const { activationId, phase } = this;
    const of: TurnReport['of'] =
      phase === 'live' ? 'message' : phase === 'starting' ? 'started' : 'stopped';
    const sends = turn?.sends && [...turn.sends.keys()];
    this.client.coordinator.commit({
      activationId,
      of,
      failed,
      value,
      state,
      rows,
      sends,
      timers: turn?.timers,
    });
    if (of !== 'message') return;
    this.mail.shift();
    this.retries = 0;
  }

  private supervise(turn: Turn, error: unknown): void {
    const { behavior } = this;
    const { supervise } = behavior;
    const { env, address } = this.route;
    const { maxAttempts = DEFAULT_MAX_ATTEMPTS, backoff = RETRY_BACKOFF } = supervise;
    const isKnown = behavior.handlers.has(turn.name);
    const chosen = isKnown ? decide({ behavior, env, address }, error) : 'resume';
    if (chosen === 'retry' && this.retries + 1 < maxAttempts) {
      this.pause(backoffMs(backoff, ++this.retries));
      return;
    }
    this.report(true, this.client.storedSerializer.packError(error), NO_CHANGES);
    if (chosen === 'resume' || chosen === 'retry' || this.phase === 'gone') return;
    this.restarts ??= new RestartBudget();
    const delayMs =
      chosen === 'restart' ? this.restarts.spend(supervise, env.clock.now()) : undefined;
    if (delayMs === undefined) this.leave('failed', error);
    else {
      env.hooks.report({ type: 'restart', address, error });
      this.restartAfterMs = delayMs;
      this.phase = 'stopping';
    }
  }

  /** The `stopped` hook is over: the actor leaves, or starts again with its committed state. */
  private stopped(): void {
    this.phase = 'starting';
    if (this.deactivation === undefined) this.pause(this.restartAfterMs);
  }
}
