import { queueMicrotask, setTimeout } from '../../../mailboxes/timers.ts';
import { ContinuationStorage } from '../../actor/continuation-storage.ts';
import { type Handler, isBehavior } from '../../actor/definition.ts';
import type { Interceptor } from '../../actor/environment.ts';
import type { Route } from '../../actor/route.ts';
import type { CallOptions } from '../../messaging/ref-types.ts';
import { loadBehavior } from '../../threads/load-definition.ts';
import type { Desk } from '../client.ts';
import type { Delivery, Image, Row, StoredLocator, ThreadPort } from '../protocol.ts';
import { StoredActor, type Venue } from './stored-actor.ts';
import type { Turn } from './turn.ts';

/** Switching the async context off and on pays only between runs of this many turns. */
const BURST_TURNS = 64;
/** With fewer turns than that, it is switched off after this long. */
const LINGER_MS = 20;

/** Runs one thread's recoverable actors, and joins the calls that their code makes to its turn. */
export class Host implements ThreadPort, Venue, Interceptor {
  readonly desk: Desk;
  /** Turns whose handlers have yet to settle, abandoned ones included. */
  private awaiting = 0;
  private readonly actors = new Map<number, StoredActor>();
  /** Tables on their way, by lease. */
  private readonly tables = new Map<number, Map<string, Uint8Array>>();
  /** It slows every promise of its thread, so it is on only while there are turns. */
  private readonly turns = new ContinuationStorage<Turn>();
  private lingering: NodeJS.Timeout | undefined = undefined;
  private isIntercepting = false;
  /** Turns begun since `rest` last ran. */
  private entered = 0;

  constructor(desk: Desk) {
    this.desk = desk;
  }

  /** The unfinished turn that the calling code belongs to. */
  get turn(): Turn | undefined {
    const turn = this.turns.getStore();
    return turn?.isOpen ? turn : undefined;
  }

  enter(turn: Turn, handler: Handler, context: unknown, payload: unknown): unknown {
    if (++this.entered === BURST_TURNS / 2) queueMicrotask(this.rest);
    this.linger();
    this.turns.enable();
    return this.turns.run(turn, handler, context, payload);
  }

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

  addRows(lease: number, rows: readonly Row[]): void {
    const table = this.tables.get(lease) ?? new Map();
    this.tables.set(lease, table);
    for (const [key, value] of rows) table.set(key, value);
  }

  load(image: Image): void {
    const { lease, definition } = image;
    if (!this.isIntercepting) this.intercept();
    const actor = new StoredActor(this, image, this.tables.get(lease));
    this.tables.delete(lease);
    this.actors.set(lease, actor);
    if (isBehavior(definition)) actor.begin(definition);
    else {
      loadBehavior(definition).then(
        (behavior) => actor.begin(behavior),
        (error) => actor.leave('failed', error),
      );
    }
  }

  deliver(lease: number, delivery: Delivery): void {
    this.actors.get(lease)?.deliver(delivery);
  }

  unload(lease: number): void {
    this.actors.get(lease)?.leave('unloaded');
  }

  abandon(lease: number): void {
    this.tables.delete(lease);
    this.actors.get(lease)?.abandon();
  }

  vacate(lease: number): void {
    this.actors.delete(lease);
  }

  credit(to: Pick<StoredLocator, 'address' | 'home'>, count: number): void {
    this.desk.credit(to, count);
  }

  relieve(bytes: number): void {
    this.desk.relieve(bytes);
  }

  /** Promises run at full speed again. An abandoned turn's calls are refused like any other now. */
  close(): void {
    this.turns.disable();
  }

  private intercept(): void {
    const { stage } = this.desk.site;
    this.isIntercepting = true;
    stage.interceptWith(this);
    this.desk.outside = this.outside;
    this.desk.runningRoute = () => this.turn?.taker.route;
  }
}
