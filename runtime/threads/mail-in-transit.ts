import { clearTimeout, setTimeout } from '../../mailboxes/timers.ts';
import { DeadRoute } from '../actor/dead-route.ts';
import type { Ref } from '../actor/ref.ts';
import type { Route } from '../actor/route.ts';
import { findRoute } from '../actor/route-of.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { ThreadLocator } from './announcements.ts';
import { CrossThreadRoute } from './cross-thread-route.ts';
import { service } from './rpc.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

/** Does nothing. Its answer follows all that either thread had written to the other. */
const PING = service<undefined>('ping');
/** To the main thread: answered once what it holds for this actor is in the mailbox. */
const FLUSH = service<Ref>('flush');

/** From the main thread, ahead of any news that might pass: it holds messages for this actor. */
const HELD_BACK = service<number>('held-back');

/** The longest that the news of an end waits for a thread, replica or mailbox that may be stuck. */
const MAX_WAIT_MS = 5_000;

/** Messages that their senders are done with, and that are not yet in their actor's mailbox. */
export interface Backlog {
  /** The route to that actor. */
  readonly route: Route;
  /** Resolves once those that are here now have moved on. */
  whenPassed(): Promise<unknown>;
}

/**
 * Keeps the news of an actor's end behind that actor's messages, where the two go different ways or
 * the messages have to wait. The actor's side holds the news back until the messages have left its
 * thread and its node. The watcher's side waits for those that are on its own node.
 */
export class MailInTransit {
  /** Main thread: the distributed queues that may be short of messages. These follow the channels. */
  queues: (route?: Route) => Iterable<Backlog> = () => [];
  private readonly runtime: ThreadRuntime;
  /** Main thread: the inbound channels whose messages wait for room. */
  private readonly channels = new Set<Backlog>();
  /** This thread's actors for which a channel has ever done so. The others need not ask. */
  private readonly congested = new WeakSet<Route>();

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
    runtime.rpc.provide(PING, () => {});
    runtime.rpc.provide(FLUSH, (ref) => this.toActor(findRoute(ref) as Route));
    runtime.rpc.provide(HELD_BACK, (id) => {
      const route = runtime.registry.find(id)?.cell.route;
      if (route !== undefined) this.congested.add(route);
    });
  }

  /** Main thread: some of a channel's messages wait for room, until `remove`. */
  add(channel: Backlog): void {
    const { route } = channel;
    this.channels.add(channel);
    if (!(route instanceof CrossThreadRoute)) return;
    if (route.thread === 0) this.congested.add(route);
    else this.runtime.rpc.notify(route.thread, HELD_BACK, route.id);
  }

  remove(channel: Backlog): void {
    this.channels.delete(channel);
  }

  /** What this thread has written to others, if some of it has yet to find room in their inboxes. */
  fromThread(): Promise<unknown> | undefined {
    const { port } = this.runtime;
    if (!port.isSpilling) return undefined;
    const threads = Array.from({ length: port.sharedMemory.threads }, (_, thread) => thread);
    const spilling = threads.filter((thread) => port.writerTo(thread).isSpilling);
    return withinLimit(spilling.map((thread) => this.ping(thread)));
  }

  /** Main thread: what is for the distributed actors of `node`, and has no place in their queues yet. */
  async toNode(node: string): Promise<void> {
    const isThere = ({ route }: Backlog): boolean =>
      !(route instanceof LocalMailbox) && (route.locate() as ThreadLocator).home?.node === node;
    await afterLoopback();
    await withinLimit(passing(this.channels, isThere));
    await withinLimit(passing(this.queues(), isThere));
  }

  /** What `ended` sent to `watcher`, an actor of this thread, if any of it may still be on its way. */
  toWatcher(watcher: Route, ended: Route): Promise<unknown> | undefined {
    const { thread, home, rpc } = this.runtime;
    const flush = (): Promise<unknown> | undefined => {
      if (isDirect(watcher) && (isDirect(ended) || !this.congested.has(watcher))) return undefined;
      return thread === 0 ? this.toActor(watcher) : rpc.call(0, FLUSH, watcher.ref);
    };
    // That end was learned from the broadcast channel, which is ahead of the inbox.
    const dead = ended instanceof DeadRoute ? (ended.locate() as Partial<ThreadLocator>) : {};
    if (dead.home?.system !== home.system || dead.thread === undefined) return flush();
    return withinLimit([this.ping(dead.thread)]).then(flush);
  }

  private async toActor(route: Route): Promise<void> {
    await afterLoopback();
    // No limit: these wait only for the actor itself to make room.
    await Promise.all(passing(this.channels, (backlog) => backlog.route === route));
    await withinLimit(passing(this.queues(route), () => true));
  }

  private ping(thread: number): Promise<unknown> {
    return this.runtime.rpc.call(thread, PING, undefined);
  }
}

/** Such a route leads to an ordinary actor of this node, and through no distributed queue. */
const isDirect = (route: Route): boolean =>
  route instanceof LocalMailbox || route instanceof CrossThreadRoute;

/** What workers have written to this node's own wire reaches its channels in a microtask. */
const afterLoopback = (): Promise<void> => Promise.resolve();

const passing = (
  backlogs: Iterable<Backlog>,
  isWanted: (backlog: Backlog) => boolean,
): Promise<unknown>[] => [...backlogs].filter(isWanted).map((backlog) => backlog.whenPassed());

/** Resolves once all have settled, or after `MAX_WAIT_MS`. */
export function withinLimit(waits: readonly Promise<unknown>[]): Promise<void> {
  if (waits.length === 0) return Promise.resolve();
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, MAX_WAIT_MS).unref();
    Promise.allSettled(waits).then(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}
