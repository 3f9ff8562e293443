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
import { untagged } from '../../messaging/headers.ts';
import { quote } from '../../messaging/quote.ts';
import type { Desk } from '../client.ts';
import {
  type Delivery,
  type Departure,
  type Image,
  isReadOnly,
  NO_BYTES,
  type TurnReport,
} from '../protocol.ts';
import type { StoredRoute } from '../stored-route.ts';
import { Postbag, type Poster } from './after-commit.ts';
import { Runner } from './run-loop.ts';
import type { Subject } from './stored-context.ts';
import { type Changes, Contents, NO_CHANGES } from './stored-state.ts';
import type { StoredTable } from './stored-table.ts';
import { Turn } from './turn.ts';

/** The thread that an actor runs on. */
export interface Venue {
  readonly desk: Desk;
  /** Calls a handler so that it, and all it awaits, belongs to `turn`. */
  enter(turn: Turn, handler: Handler, context: unknown, payload: unknown): unknown;
  /** Around the wait for a handler's promise, even if its turn is abandoned meanwhile. */
  beginAwait(): void;
  endAwait(): void;
  vacate(lease: number): void;
}

const noHook: Handler = () => undefined;

/** A recoverable actor on its thread. It takes turns, and reports each to the ledger. */
export class StoredActor extends Runner implements Subject, Poster {
  readonly desk: Desk;
  readonly route: StoredRoute;
  readonly lease: number;
  behavior = undefined as unknown as Behavior;
  postbag: Postbag | undefined = undefined;
  private readonly venue: Venue;
  private readonly contents: Contents;
  private readonly mail: Delivery[] = [];
  private phase: 'loading' | 'starting' | 'live' | 'stopping' | 'gone' = 'loading';
  /** Until the first start. */
  private image: Image | undefined;
  private turn: Turn | undefined = undefined;
  private retries = 0;
  private departure: Departure | undefined = undefined;
  private restartAfterMs = 0;
  private restarts: RestartBudget | undefined = undefined;
  private abort: AbortController | undefined = undefined;

  constructor(venue: Venue, image: Image, rows: Map<string, Uint8Array> | undefined) {
    super(venue.desk.site.stage);
    this.venue = venue;
    this.desk = venue.desk;
    this.route = venue.desk.routeFor(image.locator);
    this.lease = image.lease;
    this.image = image;
    this.contents = new Contents(this, rows);
    this.stage.actors++;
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

  /** Leaves once the turn in progress has ended. Messages not yet taken stay with the ledger. */
  leave(reason: Departure['reason'], error?: unknown): void {
    this.departure ??= { lease: this.lease, reason, error };
    if (this.phase === 'loading') this.phase = 'starting';
    this.wake();
  }

  /** Ends here and now. Whatever a turn in progress goes on to do is not committed. */
  abandon(): void {
    if (this.phase === 'gone') return;
    this.phase = 'gone';
    this.turn?.abandon();
    this.resume();
    this.stage.actors--;
    this.venue.vacate(this.lease);
    const { abort } = this;
    if (abort) inEmptyContext(() => abort.abort());
  }

  complain(name: string, error: unknown): void {
    const { stage, address } = this.route;
    stage.world.report({ type: 'error', address, name, error });
  }

  protected step(): boolean {
    const { phase, departure, mail } = this;
    if (phase === 'loading' || phase === 'gone') return false;
    if (phase === 'starting') {
      if (departure) this.depart(departure);
      else this.start();
    } else if (departure || phase === 'stopping') this.stop();
    else if (mail.length === 0 || this.postbag?.isFull) return false;
    else {
      const { name: sent, payload, attempt } = mail[0];
      const { behavior, stage } = this;
      const plain = behavior.handlers.get(sent);
      const name = plain ? sent : untagged(sent);
      const handler = plain ?? behavior.handlers.get(name);
      const turn = new Turn(
        this,
        name,
        mail[0],
        attempt + this.retries,
        isReadOnly(behavior, name),
      );
      const traced =
        handler && stage.tracer?.around(handler, sent, behavior.name, this.route.address);
      this.take(turn, traced ?? handler, payload);
    }
    return true;
  }

  private start(): void {
    try {
      if (this.image) this.contents.restore(this.image, this.behavior);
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

  private depart({ lease, reason, error }: Departure): void {
    this.abandon();
    this.desk.ledger.depart({ lease, reason, error: this.desk.site.values.portable(error) });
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
      const payload = bytes && this.desk.packer.unpack(bytes);
      result = this.venue.enter(turn, handler, this.contents.context, payload);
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
    this.venue.beginAwait();
    Promise.resolve(result).then(
      (value) => {
        this.venue.endAwait();
        this.conclude(turn, value);
      },
      (error) => {
        this.venue.endAwait();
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
    const { desk, contents, phase } = this;
    const routes = turn.sends && [...turn.sends.values()];
    if (routes) for (const route of routes) desk.charge(route, undefined);
    try {
      const value = phase === 'live' ? this.packReply(result) : NO_BYTES;
      const saves = phase === 'live' ? !turn.isReadOnly : this.image?.args !== undefined;
      const changes = contents.changes(turn, saves || !!turn.sends || !!turn.timers);
      this.report(false, value, changes, turn);
      contents.keep(changes);
    } catch (error) {
      if (routes) for (const route of routes) desk.credit(route.to, 1);
      this.fail(turn, error);
      return;
    }
    if (turn.postponed !== undefined) {
      this.postbag ??= new Postbag(this);
      this.postbag.add(turn.postponed);
    }
    if (turn.quits) this.leave(phase === 'starting' ? 'declined' : 'stopped');
    if (this.phase === 'starting') {
      this.phase = 'live';
      this.image = undefined;
    } else if (this.phase === 'stopping') this.stopped();
  }

  /** Only a reply that an asker waits for can fail its turn. */
  private packReply(result: unknown): Uint8Array {
    const { reply } = this.mail[0];
    const { packer } = this.desk;
    if (reply === 'unwanted') return NO_BYTES;
    try {
      return packer.pack(result, 'reply');
    } catch (error) {
      if (reply === 'awaited') throw error;
      return packer.pack(undefined, 'reply');
    }
  }

  private fail(turn: Turn, error: unknown): void {
    if (!this.close(turn)) return;
    turn.abandon();
    this.contents.undo();
    if (this.phase === 'starting') this.leave('failed', error);
    else if (this.phase === 'live') this.supervise(turn, error);
    else {
      this.complain('stopped', error);
      this.stopped();
    }
  }

  private report(failed: boolean, value: Uint8Array, { state, rows }: Changes, turn?: Turn): void {
    const { lease, phase } = this;
    const of: TurnReport['of'] =
      phase === 'live' ? 'message' : phase === 'starting' ? 'started' : 'stopped';
    const sends = turn?.sends && [...turn.sends.keys()];
    this.desk.ledger.commit({ lease, of, failed, value, state, rows, sends, timers: turn?.timers });
    if (of !== 'message') return;
    this.mail.shift();
    this.retries = 0;
  }

  private supervise(turn: Turn, error: unknown): void {
    const { behavior } = this;
    const { supervise } = behavior;
    const { stage, address } = this.route;
    const { maxAttempts = DEFAULT_MAX_ATTEMPTS, backoff = RETRY_BACKOFF } = supervise;
    const isKnown = behavior.handlers.has(turn.name);
    const chosen = isKnown ? decide({ behavior, stage, address }, error) : 'resume';
    if (chosen === 'retry' && this.retries + 1 < maxAttempts) {
      this.pause(backoffMs(backoff, ++this.retries));
      return;
    }
    this.report(true, this.desk.packer.packError(error), NO_CHANGES);
    if (chosen === 'resume' || chosen === 'retry' || this.phase === 'gone') return;
    this.restarts ??= new RestartBudget();
    const delayMs =
      chosen === 'restart' ? this.restarts.spend(supervise, stage.clock.now()) : undefined;
    if (delayMs === undefined) this.leave('failed', error);
    else {
      stage.world.report({ type: 'restart', address, error });
      this.restartAfterMs = delayMs;
      this.phase = 'stopping';
    }
  }

  /** The `stopped` hook is over: the actor leaves, or starts again with its committed state. */
  private stopped(): void {
    this.phase = 'starting';
    if (this.departure === undefined) this.pause(this.restartAfterMs);
  }
}
