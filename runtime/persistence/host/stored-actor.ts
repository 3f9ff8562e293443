import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import { Activation, Flag, unknownMessage } from '../../actor/activation.ts';
import { isThenable } from '../../actor/deferred-result.ts';
import type { Behavior, Handler } from '../../actor/definition.ts';
import { LIVE, NEW, RESTARTING, STARTING, STOPPED, STOPPING } from '../../actor/phase.ts';
import { BATCH_TURNS } from '../../actor/scheduler.ts';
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
import type { ActivationHost } from './activation-host.ts';
import { AfterCommitSends } from './after-commit.ts';
import { type Changes, NO_CHANGES, StoredState } from './stored-state.ts';
import type { StoredTable } from './stored-table.ts';
import { Turn } from './turn.ts';

const noHook: Handler = () => undefined;

/** A recoverable actor on its thread. It takes turns, and reports each to the coordinator. */
export class StoredActor extends Activation<Turn> {
  declare readonly route: StoredRoute;
  readonly client: PersistenceClient;
  readonly activationId: number;
  /** What earlier turns sent to other kinds of mailbox. */
  afterCommit: AfterCommitSends | undefined = undefined;
  private readonly host: ActivationHost;
  private readonly contents: StoredState;
  private readonly mail: Delivery[] = [];
  /** Until the first start. */
  private snapshot: ActivationSnapshot | undefined;
  private turn: Turn | undefined = undefined;
  private deactivation: Deactivation | undefined = undefined;
  private restartAfterMs = 0;

  constructor(
    host: ActivationHost,
    snapshot: ActivationSnapshot,
    behavior: Behavior,
    rows: Map<string, Uint8Array> | undefined,
  ) {
    super(host.client.routeFor(snapshot.locator), behavior);
    this.host = host;
    this.client = host.client;
    this.activationId = snapshot.activationId;
    this.snapshot = snapshot;
    this.contents = new StoredState(this, rows);
  }

  get address(): string {
    return this.route.address;
  }

  get table(): StoredTable {
    return this.contents.table;
  }

  /** The turn in progress. Throws if there is none. */
  turnFor(what: string): Turn {
    if (this.turn !== undefined) return this.turn;
    throw new PostlaneError(
      'NOT_ALLOWED',
      `${quote(this.address)} used \`this.${what}\` after its turn had ended. Await that work in the handler, or have it send the actor a message.`,
    );
  }

  run(): void {
    const { scheduler } = this.env;
    let budget = BATCH_TURNS;
    let busy = this.step();
    while (busy && !scheduler.countTurn() && --budget > 0) busy = this.step();
    this.flags &= ~Flag.QUEUED;
    if (busy) this.wake();
  }

  deliver(delivery: Delivery): void {
    this.mail.push(delivery);
    this.wake();
  }

  /** Leaves once the turn in progress has ended. Messages not yet taken stay with the coordinator. */
  leave(reason: Deactivation['reason'], error?: unknown): void {
    this.deactivation ??= { activationId: this.activationId, reason, error };
    // Until it has started, nothing that it waits for matters.
    if (this.phase === NEW) this.release();
    this.wake();
  }

  fail(error: unknown, escalates = false): void {
    if (escalates) this.client.children.report({ type: 'escalate', child: this.route.ref, error });
    this.leave('failed', error);
  }

  /** Ends here and now. Whatever a turn in progress goes on to do is not committed. */
  abandon(): void {
    if (this.phase === STOPPED) return;
    this.phase = STOPPED;
    this.turn?.abandon();
    this.release();
    this.env.actors--;
    this.host.vacate(this.activationId);
    this.abortSignal();
  }

  /** The message is still first in `mail`. */
  protected retryTurn(_turn: Turn, delayMs: number): void {
    if (delayMs > 0) this.pause(delayMs);
  }

  protected failTurn(_turn: Turn, error: unknown): void {
    this.report(true, this.client.storedSerializer.packError(error), NO_CHANGES);
  }

  /** Its committed state stays. */
  protected restartAfter(error: unknown, delayMs: number): void {
    this.client.children.report({ type: 'child-restarted', child: this.route.ref, error });
    this.env.hooks.report({ type: 'restart', address: this.address, error });
    this.restartAfterMs = delayMs;
    if (this.phase === LIVE) this.phase = RESTARTING;
    else this.endLife();
  }

  /** Does the next thing there is to do. False when there is none, or it has to wait. */
  private step(): boolean {
    const { phase, deactivation, mail } = this;
    if (this.isHeld || phase === STOPPED) return false;
    if (phase === NEW) {
      if (deactivation) this.deactivate(deactivation);
      else this.start();
    } else if (deactivation || phase === RESTARTING) this.stop();
    else if (mail.length === 0 || this.afterCommit?.isFull) return false;
    else {
      const { name: sent, payload, attempt } = mail[0];
      const { behavior } = this;
      const name = behavior.handlers.has(sent) ? sent : bareName(sent);
      const attempts = attempt + this.attempt - 1;
      const turn = new Turn(this, name, mail[0], attempts, isReadOnly(behavior, name));
      const handler = this.isStale(mail[0]) ? noHook : this.handlerFor(sent);
      if (handler !== undefined) this.take(turn, handler, payload);
      else this.failTurn(turn, unknownMessage(behavior, this.address, name));
    }
    return true;
  }

  /** The coordinator hands out a tick before it hears what the hooks of a restart did to its timer. */
  private isStale({ timerKey, stamp }: Delivery): boolean {
    const changed = this.lazyState?.changedTimers;
    if (changed === undefined || timerKey === undefined) return false;
    return changed.has(timerKey) && changed.get(timerKey) !== stamp;
  }

  private start(): void {
    try {
      if (this.snapshot) this.contents.restore(this.snapshot, this.behavior);
    } catch (error) {
      this.fail(error);
      return;
    }
    this.phase = STARTING;
    this.takeHook('started');
  }

  private stop(): void {
    this.phase = STOPPING;
    this.abortSignal();
    this.takeHook('stopped');
  }

  private deactivate({ activationId, reason, error }: Deactivation): void {
    this.abandon();
    const sent = this.afterCommit?.whenSent();
    if (sent !== undefined) this.host.leaveBehind(activationId, sent);
    this.client.coordinator.deactivate({
      isSending: sent !== undefined,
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

  private take(turn: Turn, handler: Handler, bytes: Uint8Array | undefined): void {
    let result: unknown;
    this.turn = turn;
    try {
      const payload = bytes && this.client.storedSerializer.unpack(bytes);
      result = this.host.enter(turn, handler, this.contents.context, payload);
      if (isThenable(result)) {
        this.awaitTurn(turn, result);
        return;
      }
    } catch (error) {
      this.rollBack(turn, error);
      return;
    }
    this.conclude(turn, result);
  }

  private awaitTurn(turn: Turn, result: PromiseLike<unknown>): void {
    this.host.beginAwait();
    this.awaitResult(
      result,
      (value) => {
        this.host.endAwait();
        this.conclude(turn, value);
      },
      (error) => {
        this.host.endAwait();
        this.rollBack(turn, error);
      },
    );
  }

  /** Ends `turn`. False when the actor was abandoned meanwhile. */
  private close(turn: Turn): boolean {
    if (turn.isOpen) turn.close();
    this.turn = undefined;
    this.release();
    return this.phase !== STOPPED;
  }

  private conclude(turn: Turn, result: unknown): void {
    if (!this.close(turn)) return;
    const { client, contents, phase } = this;
    const routes = turn.sends && [...turn.sends.values()];
    if (routes) for (const route of routes) client.charge(route, undefined);
    try {
      const value = phase === LIVE ? this.packReply(result) : NO_BYTES;
      const saves = phase === LIVE ? !turn.isReadOnly : this.snapshot?.args !== undefined;
      const changes = contents.changes(turn, saves || !!turn.sends || !!turn.timers);
      this.report(false, value, changes, turn);
      contents.keep(changes);
    } catch (error) {
      if (routes) for (const route of routes) client.credit(route.to, 1);
      this.rollBack(turn, error);
      return;
    }
    if (turn.timers !== undefined && phase !== LIVE && this.snapshot === undefined) {
      this.lazy.changedTimers ??= new Map();
      for (const [key, setting] of turn.timers) this.lazy.changedTimers.set(key, setting?.stamp);
    }
    if (turn.postponed !== undefined) {
      this.afterCommit ??= new AfterCommitSends(this);
      this.afterCommit.add(turn.postponed);
    }
    if (turn.quits) this.leave(phase === STARTING ? 'declined' : 'stopped');
    if (this.phase === STARTING) {
      this.phase = LIVE;
      this.snapshot = undefined;
    } else if (this.phase === STOPPING) this.endLife();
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

  private rollBack(turn: Turn, error: unknown): void {
    if (!this.close(turn)) return;
    turn.abandon();
    this.contents.undo();
    if (this.phase === LIVE) this.supervise(turn, error);
    else if (this.phase === STOPPING) {
      this.reportError('stopped', error);
      this.endLife();
    } else {
      // A first start that fails ends the actor. A later one counts as another failure.
      if (this.snapshot) this.fail(error);
      else this.restart(error);
      if (this.phase === STARTING) this.endLife();
    }
  }

  private report(failed: boolean, value: Uint8Array, { state, rows }: Changes, turn?: Turn): void {
    const { activationId, phase } = this;
    const of: TurnReport['of'] =
      phase === LIVE ? 'message' : phase === STARTING ? 'started' : 'stopped';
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
    if (this.lazyState === undefined) return;
    this.lazyState.attempt = 1;
    this.lazyState.changedTimers = undefined;
  }

  /** The actor leaves next, or starts again with its committed state. */
  private endLife(): void {
    this.phase = NEW;
    this.abortSignal();
    if (this.deactivation === undefined && this.restartAfterMs > 0) this.pause(this.restartAfterMs);
  }
}
