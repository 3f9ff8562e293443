import { PostlaneError } from '../../mailboxes/errors.ts';
import { otherCopyAdvice } from '../../mailboxes/package-copies.ts';
import { show } from '../../mailboxes/validation.ts';
import type { Extension } from '../../transports/codec/index.ts';
import { DeadRoute } from '../actor/dead-route.ts';
import type { Ref } from '../actor/ref.ts';
import type { Locator, Route } from '../actor/route.ts';
import { findRoute } from '../actor/route-of.ts';
import { quote } from '../messaging/quote.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import { WeakValueMap } from '../messaging/weak-value-map.ts';
import type { SystemAddress, ThreadLocator } from './announcements.ts';
import type { CrossThreadRoute } from './cross-thread-route.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

interface Tombstone {
  readonly address: string;
  readonly reason: EndReason;
}

const MAX_TOMBSTONES = 4096;

/** Turns refs into locators and back, so that a thread has one route to each actor. */
export class RefResolver implements Extension {
  readonly routes = new WeakValueMap<number, Route>();
  /** Routes with watchers, which must not be collected. */
  readonly watched = new Set<CrossThreadRoute>();
  /** The actors that ended most recently. */
  readonly tombstones = new Map<number, Tombstone>();
  private readonly runtime: ThreadRuntime;

  constructor(runtime: ThreadRuntime) {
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
    const { otherNodes, kinds, env } = this.runtime;
    return (
      otherNodes?.resolve(locator) ??
      kinds.get(locator.kind)?.resolve(locator) ??
      new DeadRoute(env, locator, 'stopped')
    );
  }

  /**
   * For the kinds whose actors are known by thread and number. `connect` makes the route when there
   * is none yet, or returns `undefined` if this thread knows of no such actor.
   */
  resolveById(locator: Locator, connect: (locator: ThreadLocator) => Route | undefined): Route {
    const { runtime, routes } = this;
    const { home, id } = locator as Partial<ThreadLocator>;
    if (home?.system !== runtime.home.system || id === undefined) {
      return new DeadRoute(runtime.env, locator, 'stopped');
    }
    const known = routes.get(id);
    if (known) return known;
    let route = connect(locator as ThreadLocator);
    if (route === undefined) {
      // A ref can overtake the announcement of its actor.
      runtime.broadcast.catchUp();
      route = routes.get(id) ?? connect(locator as ThreadLocator);
    }
    route ??= new DeadRoute(runtime.env, locator, this.tombstones.get(id)?.reason ?? 'stopped');
    return routes.set(id, route);
  }

  markTombstone(id: number, address: string, reason: EndReason): void {
    const { tombstones } = this;
    tombstones.set(id, { address, reason });
    if (tombstones.size <= MAX_TOMBSTONES) return;
    // A quarter at a time: a map's first key is slow to find after many deletions.
    for (const oldest of [...tombstones.keys()].slice(0, MAX_TOMBSTONES / 4))
      tombstones.delete(oldest);
  }
}
