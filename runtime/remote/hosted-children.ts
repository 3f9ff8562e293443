import { setTimeout } from '../../mailboxes/timers.ts';
import { DeadRoute } from '../actor/dead-route.ts';
import type { ActorEnvironment } from '../actor/environment.ts';
import { type Command, Route } from '../actor/route.ts';
import type { Ask } from '../messaging/ask.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { Watcher } from '../messaging/watcher-set.ts';
import type { RemoteLocator } from './ref-serializer.ts';

/** A child's ref can come by way of a third node before its parent's request does. */
const GRACE_MS = 5_000;
const MAX_PENDING = 65_536;
const MAX_ENDED = 4096;

/** The children that actors on other nodes have here, by the token that their parent gave them. */
export class HostedChildren {
  private readonly env: ActorEnvironment;
  private readonly living = new Map<string, Route>();
  private readonly pending = new Map<string, PendingChildRoute>();
  private readonly ended = new Map<string, EndReason>();

  constructor(env: ActorEnvironment) {
    this.env = env;
  }

  has(token: string): boolean {
    return this.living.has(token) || this.ended.has(token);
  }

  add(token: string, child: Route): void {
    this.living.set(token, child);
    child.watch((reason) => this.end(token, reason));
    this.pending.get(token)?.become(child);
    this.pending.delete(token);
  }

  end(token: string, reason: EndReason): void {
    const { ended } = this;
    const pending = this.pending.get(token);
    pending?.become(new DeadRoute(this.env, pending.locate(), reason));
    this.pending.delete(token);
    this.living.delete(token);
    ended.set(token, reason);
    // A quarter at a time: a map's first key is slow to find after many deletions.
    if (ended.size > MAX_ENDED) {
      for (const oldest of [...ended.keys()].slice(0, MAX_ENDED / 4)) ended.delete(oldest);
    }
  }

  find(locator: RemoteLocator): Route {
    const { token = '' } = locator;
    const known = this.living.get(token) ?? this.pending.get(token);
    if (known) return known;
    if (this.ended.has(token) || this.pending.size >= MAX_PENDING) {
      return new DeadRoute(this.env, locator, this.ended.get(token) ?? 'stopped');
    }
    const route = new PendingChildRoute(this.env, locator);
    this.pending.set(token, route);
    setTimeout(() => this.pending.has(token) && this.end(token, 'stopped'), GRACE_MS).unref();
    return route;
  }
}

/** Has calls wait for a child that is not there yet, and then passes them on. */
class PendingChildRoute extends Route {
  private readonly locator: RemoteLocator;
  private readonly deferred: ((child: Route) => void)[] = [];
  private child: Route | undefined = undefined;

  constructor(env: ActorEnvironment, locator: RemoteLocator) {
    super(env);
    this.locator = locator;
  }

  get address(): string {
    return this.locator.address;
  }

  get load(): number {
    return this.child?.load ?? 0;
  }

  locate(): RemoteLocator {
    return this.child?.locate() ?? this.locator;
  }

  become(child: Route): void {
    this.child = child;
    this.admit();
    for (const action of this.deferred.splice(0)) action(child);
  }

  command(command: Command): void {
    this.whenStarted((child) =>
      command.type === 'stop' ? child.requestStop() : child.command(command),
    );
  }

  watch(watcher: Watcher): () => void {
    let isWanted = true;
    let unwatch: (() => void) | undefined;
    this.whenStarted((child) => {
      if (isWanted) unwatch = child.watch(watcher);
    });
    return () => {
      isWanted = false;
      unwatch?.();
    };
  }

  override tell(name: string, payload: unknown): void {
    if (this.child) this.child.tell(name, payload);
    else this.submit(name, payload, undefined, false).catch(() => {});
  }

  override submit(...call: Parameters<Route['submit']>): Promise<unknown> {
    return this.child ? this.child.submit(...call) : super.submit(...call);
  }

  protected offer(): boolean {
    return false;
  }

  protected hold(_name: string, payload: unknown): unknown {
    return this.env.hooks.copy(payload, 'payload');
  }

  protected offerHeld(payload: unknown, name: string, ask: Ask | undefined): boolean {
    this.child?.submit(name, payload, { timeoutMs: Infinity }, ask !== undefined).then(
      (value) => ask?.resolve(value),
      (error) => ask?.reject(error),
    );
    return this.child !== undefined;
  }

  private whenStarted(action: (child: Route) => void): void {
    if (this.child) action(this.child);
    else this.deferred.push(action);
  }
}
