import type { Cell } from '../actor/cell.ts';
import { STOPPED } from '../actor/phase.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { ThreadLocator } from './announcements.ts';
import { COMMAND, CrossThreadRoute, ENDED, WATCH } from './cross-thread-route.ts';
import type { ReceiverCredit } from './receiver-credit.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

/** An actor on this thread that other threads can name. */
export interface RegisteredActor {
  readonly cell: Cell;
  readonly locator: ThreadLocator;
  /** By sending thread. */
  readonly credits: (ReceiverCredit | undefined)[];
  /** The threads that watch it. */
  readonly watchingThreads: Set<number>;
}

/** This thread's actors by number. An actor is listed only once its ref has left the thread. */
export class ActorRegistry {
  /** Actors here that have a mailbox of another kind, and are reached only through that. */
  readonly unlisted = new Set<Cell>();
  private readonly runtime: ThreadRuntime;
  private readonly actors = new Map<number, RegisteredActor>();

  constructor(runtime: ThreadRuntime) {
    const { rpc, resolver } = runtime;
    this.runtime = runtime;
    runtime.channels.onDeath.push(({ thread }) => {
      for (const { credits, watchingThreads } of this.actors.values()) {
        if (credits[thread] !== undefined) credits[thread] = undefined;
        watchingThreads.delete(thread);
      }
    });
    rpc.provide(COMMAND, ({ id, command }) => this.find(id)?.cell.command(command));
    rpc.provide(WATCH, (id, from) => {
      if (this.find(id)?.watchingThreads.add(from)) return;
      this.sayEnded([from], id, resolver.tombstones.get(id)?.reason ?? 'stopped');
    });
    rpc.provide(ENDED, ({ id, reason }) => {
      const route = resolver.routes.get(id);
      // A worker's successor does not know why an actor ended before its time.
      if (route instanceof CrossThreadRoute)
        route.end(resolver.tombstones.get(id)?.reason ?? reason);
    });
  }

  get all(): ReadonlyMap<number, RegisteredActor> {
    return this.actors;
  }

  has(id: number): boolean {
    return this.actors.has(id);
  }

  /** A message can overtake the announcement of its actor, so a miss reads the broadcast channel. */
  find(id: number): RegisteredActor | undefined {
    if (!this.has(id) && !this.runtime.resolver.tombstones.has(id))
      this.runtime.broadcast.catchUp();
    return this.actors.get(id);
  }

  addressOf(id: number): string {
    return (
      this.find(id)?.cell.address ?? this.runtime.resolver.tombstones.get(id)?.address ?? `#${id}`
    );
  }

  /** The locator of an `inMemory` actor, which is listed if it was not. */
  publish(cell: Cell, capacity: number): ThreadLocator {
    const { id, address } = cell;
    const known = this.actors.get(id);
    if (known) return known.locator;
    const { home, thread } = this.runtime;
    const locator: ThreadLocator = { kind: 'inMemory', address, home, thread, id, capacity };
    if (cell.phase === STOPPED) {
      this.runtime.resolver.markTombstone(id, address, cell.lazyState?.endReason ?? 'stopped');
    } else this.admit(cell, locator, false);
    return locator;
  }

  admit(cell: Cell, locator: ThreadLocator, wasAnnounced: boolean): void {
    const registered: RegisteredActor = { cell, locator, credits: [], watchingThreads: new Set() };
    this.actors.set(cell.id, registered);
    this.runtime.resolver.routes.set(cell.id, cell.route);
    cell.watch((reason) => this.release(registered, reason, wasAnnounced));
  }

  private release(
    { locator, watchingThreads }: RegisteredActor,
    reason: EndReason,
    wasAnnounced: boolean,
  ): void {
    const { resolver, broadcast } = this.runtime;
    const { id, address } = locator;
    this.actors.delete(id);
    if (wasAnnounced) broadcast.post({ type: 'gone', id, address, reason, withWorker: false });
    else resolver.markTombstone(id, address, reason);
    if (watchingThreads.size > 0) this.sayEnded(watchingThreads, id, reason);
  }

  /** The news may go on by way of a third thread, and must not pass what the actor wrote. */
  private async sayEnded(threads: Iterable<number>, id: number, reason: EndReason): Promise<void> {
    const inTransit = this.runtime.inTransit.fromThread();
    if (inTransit !== undefined) await inTransit;
    for (const thread of threads) this.runtime.rpc.notify(thread, ENDED, { id, reason });
  }
}
