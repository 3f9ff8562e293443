import { queueMicrotask, setTimeout } from '../../../mailboxes/timers.ts';
import { ContinuationStorage } from '../../actor/continuation-storage.ts';
import { type Handler, isBehavior } from '../../actor/definition.ts';
import type { Interceptor } from '../../actor/environment.ts';
import type { Route } from '../../actor/route.ts';
import type { CallOptions } from '../../messaging/ref-types.ts';
import { LOADING, loadBehavior } from '../../threads/load-definition.ts';
import type { PersistenceClient } from '../client.ts';
import type { ActivationSnapshot, Delivery, Row, StoredLocator, ThreadPort } from '../protocol.ts';
import { StoredActor } from './stored-actor.ts';
import type { Turn } from './turn.ts';

/** Switching the async context off and on pays only between runs of this many turns. */
const BURST_TURNS = 64;
/** With fewer turns than that, it is switched off after this long. */
const LINGER_MS = 20;

/** Runs one thread's recoverable actors, and joins the calls that their code makes to its turn. */
export class ActivationHost implements ThreadPort, Interceptor {
  readonly client: PersistenceClient;
  /** Turns whose handlers have yet to settle, abandoned ones included. */
  private awaiting = 0;
  private readonly actors = new Map<number, StoredActor>();
  /** Tables on their way, by activation id. */
  private readonly tables = new Map<number, Map<string, Uint8Array>>();
  /** By activation id: the sends that actors have left behind. */
  private readonly sending = new Map<number, Promise<unknown>>();
  /** It slows every promise of its thread, so it is on only while there are turns. */
  private readonly turns = new ContinuationStorage<Turn>();
  private lingering: NodeJS.Timeout | undefined = undefined;
  private isIntercepting = false;
  /** Turns begun since `rest` last ran. */
  private entered = 0;

  constructor(client: PersistenceClient) {
    this.client = client;
  }

  /** The unfinished turn that the calling code belongs to. */
  get turn(): Turn | undefined {
    const turn = this.turns.getStore();
    return turn?.isOpen ? turn : undefined;
  }

  /** Calls a handler so that it, and all it awaits, belongs to `turn`. */
  enter(turn: Turn, handler: Handler, context: unknown, payload: unknown): unknown {
    if (++this.entered === BURST_TURNS / 2) queueMicrotask(this.rest);
    this.linger();
    this.turns.enable();
    return this.turns.run(turn, handler, context, payload);
  }

  /** With `endAwait`, around the wait for a handler's promise, even if its turn is abandoned. */
  beginAwait(): void {
    this.awaiting++;
  }

  endAwait(): void {
    if (--this.awaiting === 0) this.linger();
  }

  /** Lets promises run at full speed until the next turn, unless a turn is waiting for one. */
  private readonly rest = (): void => {
    const isBurst = this.entered >= BURST_TURNS;
    this.entered = 0;
    if (isBurst && this.awaiting === 0) this.turns.disable();
  };

  private linger(): void {
    this.lingering ??= setTimeout(() => {
      this.lingering = undefined;
      if (this.awaiting === 0) this.turns.disable();
    }, LINGER_MS).unref();
  }

  /** Runs `work` so that nothing it starts belongs to the caller's turn. */
  readonly outside = <T>(work: () => T): T => this.turns.run(undefined, work);

  tell(route: Route, name: string, payload: unknown): boolean {
    const { turn } = this;
    turn?.tell(route, name, payload);
    return turn !== undefined;
  }

  call(
    route: Route,
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> | undefined {
    const { turn } = this;
    if (turn === undefined) return undefined;
    if (!wantsReply) return turn.send(route, name, payload, options);
    return this.outside(turn.prepareAsk(route, name, payload, options));
  }

  stop(route: Route, timeoutMs: number): Promise<void> | undefined {
    const { turn } = this;
    return turn && this.outside(() => turn.stop(route, timeoutMs));
  }

  addRows(activationId: number, rows: readonly Row[]): void {
    const table = this.tables.get(activationId) ?? new Map();
    this.tables.set(activationId, table);
    for (const [key, value] of rows) table.set(key, value);
  }

  load(snapshot: ActivationSnapshot): void {
    const { activationId, definition } = snapshot;
    if (!this.isIntercepting) this.intercept();
    const behavior = isBehavior(definition) ? definition : LOADING;
    const actor = new StoredActor(this, snapshot, behavior, this.tables.get(activationId));
    this.tables.delete(activationId);
    this.actors.set(activationId, actor);
    if (isBehavior(definition)) actor.wake();
    else {
      actor.hold();
      loadBehavior(definition).then(
        (loaded) => {
          actor.behavior = loaded;
          actor.release();
        },
        (error) => actor.fail(error),
      );
    }
  }

  deliver(activationId: number, delivery: Delivery): void {
    this.actors.get(activationId)?.deliver(delivery);
  }

  unload(activationId: number): void {
    this.actors.get(activationId)?.leave('unloaded');
  }

  abandon(activationId: number): void {
    this.tables.delete(activationId);
    this.actors.get(activationId)?.abandon();
  }

  /** Keeps `sent` for `whenSent`, until it has resolved. */
  leaveBehind(activationId: number, sent: Promise<unknown>): void {
    this.sending.set(activationId, sent);
    sent.then(() => this.sending.delete(activationId));
  }

  async whenSent(activationId: number): Promise<void> {
    await this.sending.get(activationId);
  }

  vacate(activationId: number): void {
    this.actors.delete(activationId);
  }

  credit(to: Pick<StoredLocator, 'address' | 'home'>, count: number): void {
    this.client.credit(to, count);
  }

  releaseBytes(bytes: number): void {
    this.client.releaseBytes(bytes);
  }

  /** Promises run at full speed again. An abandoned turn's calls are refused like any other now. */
  close(): void {
    this.turns.disable();
  }

  private intercept(): void {
    const { env } = this.client.runtime;
    this.isIntercepting = true;
    env.interceptWith(this);
    this.client.outside = this.outside;
    this.client.runningRoute = () => this.turn?.owner.route;
  }
}
