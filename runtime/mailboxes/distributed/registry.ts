import {
  type Message,
  type Producer,
  type ProducerListener,
  QueueNode,
} from '../../../mailboxes/distributed/index.ts';
import { clearInterval, setInterval } from '../../../mailboxes/timers.ts';
import * as is from '../../../mailboxes/validation.ts';
import { Cell } from '../../actor/cell.ts';
import { DeadRoute } from '../../actor/dead-route.ts';
import type { ActorEnvironment } from '../../actor/environment.ts';
import type { Route } from '../../actor/route.ts';
import type { Serializer } from '../../messaging/serializer.ts';
import { WeakValueMap } from '../../messaging/weak-value-map.ts';
import type { Node } from '../../remote/node.ts';
import { identityOf } from '../../remote/ref-serializer.ts';
import { procedure } from '../../remote/rpc.ts';
import type { Subsystem } from '../../system/subsystem.ts';
import type { ThreadLocator } from '../../threads/announcements.ts';
import type { SpawnRequest } from '../../threads/spawner.ts';
import { type ConsumerOwner, MailboxConsumer } from './consumer.ts';
import { ConsumerProxy } from './consumer-proxy.ts';
import { distributedKind, locatorFor } from './kind.ts';
import { type configOf, type QueueLocator, queueOf } from './locator.ts';
import { DistributedMailbox } from './mailbox.ts';
import { Replies } from './replies.ts';
import { type Control, DistributedRoute } from './route.ts';
import { failAsksOfDeadWorkers } from './unanswered-asks.ts';
import { CONSUMER_CALL } from './worker-consumer.ts';

const QUEUE = procedure<{ message: Message }>('queue', { message: is.anything });

/** A queue takes a limited number of producers, so idle ones leave this often. */
const SWEEP_MS = 5_000;

/** On the main thread: this node's `distributed` actors, its routes to others', and its replica. */
export class QueueRegistry implements Subsystem {
  readonly env: ActorEnvironment;
  readonly values: Serializer;
  readonly replies: Replies;
  /** The routes that have a producer. */
  readonly producing = new Set<DistributedRoute>();
  private readonly node: Node;
  private readonly host: QueueNode;
  private readonly unreachableMs: number | undefined;
  /** The actors that live here, by number. */
  private readonly hosted = new Map<number, DistributedRoute>();
  /** For those of them that are on workers. */
  private readonly proxies = new Map<number, ConsumerProxy>();
  private readonly routes = new WeakValueMap<string, Route>();
  private sweeper: NodeJS.Timeout | undefined = undefined;

  constructor(node: Node, unreachableMs: number | undefined) {
    const { runtime, serializer } = node.refProvider;
    this.node = node;
    this.env = runtime.env;
    this.values = serializer;
    this.unreachableMs = unreachableMs;
    this.replies = new Replies(node);
    this.host = new QueueNode({
      name: node.name,
      send: (peer, message) => node.notify(peer, QUEUE, { message }),
    });
    node.provide(QUEUE, ({ message }, caller) => this.host.receive(caller.node, message));
    node.idleChecks.push(() => [...this.producing].every((route) => route.isIdle));
    runtime.inTransit.queues = (route) =>
      route === undefined ? this.producing : route instanceof DistributedRoute ? [route] : [];
    node.onDown.push((peer, sessionEnd) => {
      if (peer === node.name) return;
      for (const route of this.producing)
        if (route.locator.home.node === peer) route.sessionEnded(sessionEnd);
      this.host.peerDown(peer, sessionEnd.reason === 'restarted' || sessionEnd.reason === 'left');
    });
    runtime.addKind(
      distributedKind(node.refProvider, unreachableMs, {
        resolve: (locator) => this.resolve(locator as QueueLocator),
        startHere: (request) => this.start(request),
      }),
    );
    runtime.starter.listeners.push((announcement) => {
      if (announcement.type !== 'spawned' || announcement.spawned.front?.kind !== 'distributed')
        return;
      this.feed(announcement.spawned.front as QueueLocator, announcement.spawned.locator);
    });
    runtime.rpc.provide(CONSUMER_CALL, ({ id, call }) => {
      if (!this.proxies.has(id)) runtime.broadcast.catchUp();
      this.proxies.get(id)?.receive(call);
    });
    failAsksOfDeadWorkers(node.refProvider);
    runtime.channels.onDeath.push(({ thread, causeOfDeath }) => {
      for (const proxy of this.proxies.values())
        if (proxy.thread === thread) proxy.survive(causeOfDeath);
    });
  }

  produce(
    route: DistributedRoute,
    plan: ReturnType<typeof configOf>,
    listener: ProducerListener,
  ): Producer {
    const { node } = this;
    const { locator } = route;
    const { home } = locator;
    for (const [replica, url] of plan.urls) {
      if (!node.refProvider.urls.has(replica)) node.learn(replica, url);
    }
    if (home.url !== undefined && !plan.isLasting) node.learn(home.node, home.url);
    this.producing.add(route);
    this.sweeper ??= setInterval(() => {
      for (const each of this.producing) each.closeIfIdle();
    }, SWEEP_MS).unref();
    return this.host.produce(home.node, queueOf(locator, plan), plan.settings, listener);
  }

  async close(timeoutMs: number): Promise<void> {
    await this.host.close(timeoutMs);
    clearInterval(this.sweeper);
  }

  private resolve(locator: QueueLocator): Route {
    const { refProvider } = this.node;
    const { home, id } = locator;
    const isOurs = home.system === refProvider.runtime.home.system;
    // A ref can overtake the announcement of its actor.
    if (isOurs && !this.hosted.has(id)) refProvider.runtime.broadcast.catchUp();
    const registered = isOurs ? this.hosted.get(id) : undefined;
    if (registered) return registered;
    const identity = identityOf(refProvider.refs.seal(locator));
    const known = this.routes.get(identity);
    if (known) return known;
    const control =
      home.node === refProvider.name
        ? new DeadRoute(this.env, locator, 'stopped')
        : refProvider.routeVia(home.node, locator);
    return this.routes.set(identity, new DistributedRoute(this, locator, control));
  }

  /** Starts an actor on this thread. */
  private start(request: SpawnRequest): Route {
    const { behavior, label, parent, started } = request;
    const { refProvider } = this.node;
    const { serializer, spawner, starter, registry } = refProvider.runtime;
    const args = serializer.copy(request.args, 'args');
    const locator = locatorFor(refProvider, request, spawner.nextId(), this.unreachableMs);
    const mailbox = new DistributedMailbox(refProvider, locator, (owner) =>
      this.consumerOf(locator, owner),
    );
    const route = this.admit(locator, mailbox.source, () => cell);
    const cell: Cell = new Cell(locator.id, behavior, args, route, mailbox);
    mailbox.cell = cell;
    cell.awaited = started;
    starter.register(cell, label, parent?.route);
    registry.unlisted.add(cell);
    cell.watch(() => {
      this.hosted.delete(locator.id);
      registry.unlisted.delete(cell);
    });
    return route;
  }

  /** Opens the queue of an actor that has been announced for a worker. */
  private feed(locator: QueueLocator, placed: ThreadLocator): void {
    const { refProvider } = this.node;
    const { id, address } = locator;
    const actor = refProvider.runtime.resolver.resolve(placed);
    let proxy: ConsumerProxy;
    try {
      const open = (owner: ConsumerOwner): MailboxConsumer => this.consumerOf(locator, owner);
      proxy = new ConsumerProxy(refProvider, locator, placed.thread, actor, open);
    } catch (error) {
      this.env.hooks.report({ type: 'actor-failed', address, error });
      actor.command({ type: 'kill' });
      return;
    }
    this.proxies.set(id, proxy);
    actor.watch(() => {
      // A worker that shutdown found blocked has not closed the queue, and may have begun a message.
      if (!proxy.consumer.closed) proxy.survive(new Error('Shutdown ended it'));
      proxy.consumer.close();
      this.proxies.delete(id);
      this.hosted.delete(id);
    });
    this.admit(locator, proxy.consumer, () => actor);
  }

  private consumerOf(locator: QueueLocator, owner: ConsumerOwner): MailboxConsumer {
    return new MailboxConsumer(this.host, this.env, locator, owner);
  }

  private admit(
    locator: QueueLocator,
    consumer: MailboxConsumer,
    actor: () => Control,
  ): DistributedRoute {
    const route = new DistributedRoute(this, locator, controlOf(consumer, actor));
    this.hosted.set(locator.id, route);
    return this.routes.set(identityOf(this.node.refProvider.refs.seal(locator)), route);
  }
}

/** Watchers hear only once the queue is closed, so that one of them may start a successor. */
function controlOf(consumer: MailboxConsumer, actor: () => Control): Control {
  return {
    command: (command) => actor().command(command),
    catchUp: () => consumer.catchUp(),
    watch(watcher) {
      let isWanted = true;
      const unwatch = actor().watch((reason) => {
        consumer.closed?.then(() => isWanted && watcher(reason));
      });
      return () => {
        isWanted = false;
        unwatch();
      };
    },
  };
}
