import { otherCopyAdvice } from '../../mailboxes/copies.ts';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { show } from '../../mailboxes/validation.ts';
import type { Extension } from '../../transports/codec/index.ts';
import { DeadRoute } from '../actor/dead-route.ts';
import type { Ref } from '../actor/ref.ts';
import type { Locator, Route } from '../actor/route.ts';
import { findRoute } from '../actor/route-of.ts';
import type { SharedMailbox } from '../mailboxes/wait-free/format.ts';
import { WaitFreeRoute } from '../mailboxes/wait-free/route.ts';
import { quote } from '../messaging/quote.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import { WeakValueMap } from '../messaging/weak-value-map.ts';
import type { SystemAddress, ThreadLocator } from './announcements.ts';
import type { CrossThreadRoute, RouteRuntime } from './cross-thread-route.ts';
import { InboxRoute } from './inbox-route.ts';

/** Turns a locator into this thread's route, or leaves it to the next resolver. */
export type ResolveLocator = (locator: Locator) => Route | undefined;

interface Tombstone {
  readonly address: string;
  readonly reason: EndReason;
}

const MAX_TOMBSTONES = 4096;

export interface DirectoryRuntime extends RouteRuntime {
  readonly resolver: RefResolver;
}

/** Turns refs into locators and back, so that a thread has one route to each actor. */
export class RefResolver implements Extension {
  /** For kinds of actor, and homes, other than this system's threads. */
  readonly resolvers: ResolveLocator[] = [];
  readonly routes = new WeakValueMap<number, Route>();
  /** Routes with watchers, which must not be collected. */
  readonly watched = new Set<CrossThreadRoute>();
  /** The memory of every live `waitFree` mailbox in the system, by actor. */
  readonly sharedMailboxes = new Map<number, SharedMailbox>();
  /** The actors that ended most recently. */
  readonly tombstones = new Map<number, Tombstone>();
  private readonly runtime: RouteRuntime;

  constructor(runtime: RouteRuntime) {
    this.runtime = runtime;
  }

  toWire(value: object): Locator | undefined {
    const route = findRoute(value);
    const advice = route ? '' : otherCopyAdvice(value);
    if (advice)
      throw new PostlaneError('NOT_SERIALIZABLE', `${show(value)} cannot be copied.${advice}`);
    const locator: (Locator & { home?: SystemAddress }) | undefined = route?.locate();
    if (route === undefined || route.env === this.runtime.env || locator?.home?.node)
      return locator;
    throw new PostlaneError(
      'NOT_SERIALIZABLE',
      `The ref to ${quote(route.address)} belongs to another system. Join the two systems as nodes to pass refs between them.`,
    );
  }

  fromWire(wire: unknown): Ref {
    return this.resolve(wire as Locator).ref;
  }

  resolve(locator: Locator): Route {
    for (const resolver of this.resolvers) {
      const route = resolver(locator);
      if (route !== undefined) return route;
    }
    const { home, id } = locator as Partial<ThreadLocator>;
    if (home?.system !== this.runtime.home.system || id === undefined) {
      return new DeadRoute(this.runtime.env, locator, 'stopped');
    }
    return this.routes.get(id) ?? this.connect(locator as ThreadLocator);
  }

  markTombstone(id: number, address: string, reason: EndReason): void {
    const { tombstones } = this;
    tombstones.set(id, { address, reason });
    if (tombstones.size <= MAX_TOMBSTONES) return;
    // A quarter at a time: a map's first key is slow to find after many deletions.
    for (const oldest of [...tombstones.keys()].slice(0, MAX_TOMBSTONES / 4))
      tombstones.delete(oldest);
  }

  private connect(locator: ThreadLocator): Route {
    const { runtime, routes, sharedMailboxes } = this;
    const { id, kind, thread } = locator;
    if (kind === 'inMemory' && thread !== runtime.thread) {
      return routes.set(id, new InboxRoute(runtime, locator));
    }
    if (!sharedMailboxes.has(id)) runtime.broadcast.catchUp();
    const started = routes.get(id);
    if (started) return started;
    const shared = sharedMailboxes.get(id);
    if (shared) return routes.set(id, new WaitFreeRoute(runtime, locator, shared));
    return routes.set(
      id,
      new DeadRoute(runtime.env, locator, this.tombstones.get(id)?.reason ?? 'stopped'),
    );
  }
}
