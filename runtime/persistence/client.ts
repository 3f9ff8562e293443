import { randomUUID } from 'node:crypto';
import type { PostlaneError } from '../../mailboxes/errors.ts';
import type { Behavior } from '../actor/definition.ts';
import type { Locator, Route } from '../actor/route.ts';
import type { Reply } from '../messaging/reply.ts';
import { WeakValueMap } from '../messaging/weak-value-map.ts';
import { sourceOf } from '../threads/load-definition.ts';
import type { SpawnRequest } from '../threads/spawner.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { type RecoverableSpec, recoverable } from './options.ts';
import {
  type CoordinatorPort,
  fullAddress,
  locatorOf,
  type Request,
  requestFor,
  type StoredLocator,
  weightOf,
} from './protocol.ts';
import { StoredChildren } from './stored-children.ts';
import { StoredRoute } from './stored-route.ts';
import { StoredSerializer } from './stored-serializer.ts';

/** What one thread may have sent that the store has not yet written. */
const MAX_UNWRITTEN_BYTES = 64 * 2 ** 20;
const MIN_HELD_ROUTES = 4096;

/** The sending side of one thread: its routes to recoverable actors, and the room they use. */
export class PersistenceClient {
  readonly runtime: ThreadRuntime;
  readonly coordinator: CoordinatorPort;
  readonly storedSerializer: StoredSerializer;
  readonly children: StoredChildren;
  /** The actor whose turn the calling code belongs to. Set once the thread hosts one. */
  runningRoute: () => StoredRoute | undefined = () => undefined;
  /** Runs work so that nothing it starts belongs to that turn. */
  outside: <T>(work: () => T) => T = (work) => work();
  /** Main thread: told of each definition that is spawned. */
  onDefinition: (behavior: Behavior) => void = () => {};
  /** Main thread: why the store takes no more. */
  failure: PostlaneError | undefined = undefined;
  private readonly isClustered: boolean;
  private readonly routes = new WeakValueMap<string, StoredRoute>();
  private readonly held = new Map<string, StoredRoute>();
  private heldLimit = MIN_HELD_ROUTES;
  private unwritten = 0;
  private readonly blocked = new Set<StoredRoute>();

  constructor(runtime: ThreadRuntime, coordinator: CoordinatorPort, isClustered: boolean) {
    this.runtime = runtime;
    this.coordinator = coordinator;
    this.isClustered = isClustered;
    this.storedSerializer = new StoredSerializer(runtime.storeSerializer);
    this.children = new StoredChildren(runtime);
    runtime.addKind({
      name: 'recoverable',
      confirmsSends: true,
      spansNodes: true,
      parse: recoverable,
      spawn: (request) => this.spawn(request),
      resolve: (locator) => this.resolve(locator),
    });
  }

  /** The node that this system's recoverable actors are known to live on. */
  get node(): string | undefined {
    return this.isClustered ? undefined : this.runtime.home.node;
  }

  /** The route to an actor of this store. `capacity` is that of a spawned one. */
  routeTo(address: string, capacity: number | undefined): StoredRoute {
    const route = this.routeFor(locatorOf(address, capacity));
    if (route.to.capacity !== capacity) route.to = locatorOf(address, capacity);
    return route;
  }

  routeFor(to: StoredLocator): StoredRoute {
    const key = fullAddress(to);
    return (
      this.held.get(key) ?? this.routes.get(key) ?? this.routes.set(key, new StoredRoute(this, to))
    );
  }

  /** For a request that is not a message, and so may be made from within a turn. */
  submit(request: Request, caller: Reply | undefined): void {
    this.outside(() => this.coordinator.submit(request, caller));
  }

  async call<T>(request: Request): Promise<T> {
    const answer = await new Promise<T>((resolve, reject) =>
      this.submit(request, { resolve, reject } as Reply),
    );
    // It may have been answered from memory, and a loop that polls must not starve the event loop.
    await this.pace();
    return answer;
  }

  /** The scheduler's `pace`. That may begin a slice, whose actors must not inherit the caller's turn. */
  pace(): Promise<void> {
    return this.outside(() => this.runtime.env.scheduler.pace());
  }

  checkStore(): void {
    if (this.failure !== undefined) throw this.failure;
  }

  /** After false, the route's `admit` is called when that changes. */
  hasRoomFor(route: StoredRoute): boolean {
    if (this.unwritten < MAX_UNWRITTEN_BYTES) return true;
    this.blocked.add(route);
    return false;
  }

  /** Counts a message until `credit`, and with a payload, its bytes until `releaseBytes`. */
  charge(route: StoredRoute, payload: Uint8Array | undefined): void {
    route.count++;
    if (payload !== undefined) this.unwritten += weightOf(payload);
    if (route.isHeld) return;
    if (this.held.size >= this.heldLimit) this.letGo();
    route.isHeld = true;
    this.held.set(fullAddress(route.to), route);
  }

  /** It may be for what this thread's predecessor sent, so a count stops at 0. */
  credit(to: Pick<StoredLocator, 'address' | 'home'>, count: number): void {
    const route = this.held.get(fullAddress(to));
    if (route === undefined) return;
    route.count = Math.max(0, route.count - count);
    route.admit();
  }

  releaseBytes(bytes: number): void {
    this.unwritten = Math.max(0, this.unwritten - bytes);
    if (this.blocked.size === 0) return;
    const routes = [...this.blocked];
    this.blocked.clear();
    for (const route of routes) route.admit();
  }

  private letGo(): void {
    for (const [key, route] of this.held) {
      route.isHeld = route.count > 0;
      if (!route.isHeld) this.held.delete(key);
    }
    this.heldLimit = Math.max(MIN_HELD_ROUTES, 2 * this.held.size);
  }

  private resolve(locator: Locator): Route {
    const { address, capacity, home } = locator as StoredLocator;
    // In a cluster an actor belongs to the store, whichever node it was on when the ref was made.
    const isForeign = !this.isClustered && home?.node !== this.node;
    return this.routeFor(locatorOf(address, capacity, isForeign ? home?.node : undefined));
  }

  private spawn(request: SpawnRequest): Route {
    const { behavior, mailbox, place, label, parent, started } = request;
    const { runtime } = this;
    const thread = runtime.spawner.threadFor(behavior, place);
    const source = thread === 0 && runtime.thread === 0 ? undefined : sourceOf(behavior);
    const payload = this.storedSerializer.pack(request.args, 'args');
    const key = (parent ? label : request.name) ?? randomUUID();
    const route = this.routeTo(`${behavior.name}/${key}`, (mailbox as RecoverableSpec).capacity);
    this.onDefinition(behavior);
    this.submit(
      { ...requestFor('spawn', route.to), payload, placing: { thread, source } },
      started,
    );
    if (parent) this.children.adopt(route, parent.route);
    return route;
  }
}
