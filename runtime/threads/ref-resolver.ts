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
import { WeakTable } from '../messaging/weak-value-map.ts';
import type { Home, ThreadLocator } from './announcements.ts';
import type { RemoteRoute, RouteSite } from './cross-thread-route.ts';
import { ThreadRoute } from './inbox-route.ts';

/** Turns a locator into this thread's route, or leaves it to the next resolver. */
export type Resolver = (locator: Locator) => Route | undefined;

interface Grave {
  readonly address: string;
  readonly reason: EndReason;
}

const MAX_GRAVES = 4096;

export interface DirectorySite extends RouteSite {
  readonly directory: Directory;
}

/** Turns refs into locators and back, so that a thread has one route to each actor. */
export class Directory implements Extension {
  /** For kinds of actor, and homes, other than this system's threads. */
  readonly resolvers: Resolver[] = [];
  readonly routes = new WeakTable<number, Route>();
  /** Routes with watchers, which must not be collected. */
  readonly watched = new Set<RemoteRoute>();
  /** The memory of every live `waitFree` mailbox in the system, by actor. */
  readonly sharedMailboxes = new Map<number, SharedMailbox>();
  /** The actors that ended most recently. */
  readonly graves = new Map<number, Grave>();
  private readonly site: RouteSite;

  constructor(site: RouteSite) {
    this.site = site;
  }

  toWire(value: object): Locator | undefined {
    const route = findRoute(value);
    const advice = route ? '' : otherCopyAdvice(value);
    if (advice)
      throw new PostlaneError('NOT_SERIALIZABLE', `${show(value)} cannot be copied.${advice}`);
    const locator: (Locator & { home?: Home }) | undefined = route?.locate();
    if (route === undefined || route.stage === this.site.stage || locator?.home?.node)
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
    if (home?.system !== this.site.home.system || id === undefined) {
      return new DeadRoute(this.site.stage, locator, 'stopped');
    }
    return this.routes.get(id) ?? this.connect(locator as ThreadLocator);
  }

  markGrave(id: number, address: string, reason: EndReason): void {
    const { graves } = this;
    graves.set(id, { address, reason });
    if (graves.size <= MAX_GRAVES) return;
    // A quarter at a time: a map's first key is slow to find after many deletions.
    for (const oldest of [...graves.keys()].slice(0, MAX_GRAVES / 4)) graves.delete(oldest);
  }

  private connect(locator: ThreadLocator): Route {
    const { site, routes, sharedMailboxes } = this;
    const { id, kind, thread } = locator;
    if (kind === 'inMemory' && thread !== site.thread) {
      return routes.set(id, new ThreadRoute(site, locator));
    }
    if (!sharedMailboxes.has(id)) site.bulletin.catchUp();
    const started = routes.get(id);
    if (started) return started;
    const shared = sharedMailboxes.get(id);
    if (shared) return routes.set(id, new WaitFreeRoute(site, locator, shared));
    return routes.set(
      id,
      new DeadRoute(site.stage, locator, this.graves.get(id)?.reason ?? 'stopped'),
    );
  }
}
