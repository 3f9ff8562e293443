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
import type { Stage } from '../../actor/environment.ts';
import type { Route } from '../../actor/route.ts';
import type { Values } from '../../messaging/serializer.ts';
import { WeakTable } from '../../messaging/weak-value-map.ts';
import type { Node } from '../../remote/node.ts';
import { identityOf } from '../../remote/ref-serializer.ts';
import { procedure } from '../../remote/rpc.ts';
import type { Part } from '../../system/subsystem.ts';
import type { ThreadLocator } from '../../threads/announcements.ts';
import type { SpawnRequest } from '../../threads/spawner.ts';
import { Intake, type Taker } from './consumer.ts';
import { Feeder } from './consumer-proxy.ts';
import { type planOf, type QueueLocator, queueOf } from './locator.ts';
import { QueueMailbox } from './mailbox.ts';
import { Replies } from './replies.ts';
import { type Control, QueueRoute } from './route.ts';
import { locatorFor, placeOnWorkers } from './spawn.ts';
import { guaranteeDebts } from './unanswered-asks.ts';
import { WANT } from './worker-consumer.ts';

const QUEUE = procedure<{ message: Message }>('queue', { message: is.anything });

/** A queue takes a limited number of producers, so idle ones leave this often. */
const SWEEP_MS = 5_000;

/** On the main thread: this node's `distributed` actors, its routes to others', and its replica. */
export class Queues implements Part {
  readonly stage: Stage;
  readonly values: Values;
  readonly replies: Replies;
  /** The routes that have a producer. */
  readonly producing = new Set<QueueRoute>();
  private readonly node: Node;
  private readonly host: QueueNode;
  private readonly unreachableMs: number | undefined;
  /** The actors that live here, by number. */
  private readonly residents = new Map<number, QueueRoute>();
  /** For those of them that are on workers. */
  private readonly feeders = new Map<number, Feeder>();
  private readonly routes = new WeakTable<string, Route>();
  private sweeper: NodeJS.Timeout | undefined = undefined;

  constructor(node: Node, unreachableMs: number | undefined) {
    const { site, values } = node.outpost;
    this.node = node;
    this.stage = site.stage;
    this.values = values;
    this.unreachableMs = unreachableMs;
    this.replies = new Replies(node);
    this.host = new QueueNode({
      name: node.name,
      send: (peer, message) => node.notify(peer, QUEUE, { message }),
    });
    node.provide(QUEUE, ({ message }, caller) => this.host.receive(caller.node, message));
    node.idleChecks.push(() => [...this.producing].every((route) => route.isIdle));
    node.onDown.push((peer, parting) => {
      if (peer === node.name) return;
      for (const route of this.producing) if (route.locator.home.node === peer) route.cut(parting);
      this.host.peerDown(peer, parting.reason === 'restarted' || parting.reason === 'left');
    });
    site.directory.resolvers.unshift((locator) =>
      locator.kind === 'distributed' ? this.resolve(locator as QueueLocator) : undefined,
    );
    placeOnWorkers(node.outpost, unreachableMs);
    site.spawner.placers.push((request) =>
      request.mailbox.kind === 'distributed' ? this.start(request) : undefined,
    );
    site.births.listeners.push((notice) => {
      if (notice.type !== 'born' || notice.birth.front?.kind !== 'distributed') return;
      this.feed(notice.birth.front as QueueLocator, notice.birth.locator);
    });
    site.services.provide(WANT, ({ id, wish }) => {
      if (!this.feeders.has(id)) site.bulletin.catchUp();
      this.feeders.get(id)?.hear(wish);
    });
    guaranteeDebts(node.outpost);
    site.peers.onDeath.push(({ thread, causeOfDeath }) => {
      for (const feeder of this.feeders.values())
        if (feeder.thread === thread) feeder.survive(causeOfDeath);
    });
  }

  produce(
    route: QueueRoute,
    plan: ReturnType<typeof planOf>,
    listener: ProducerListener,
  ): Producer {
    const { node } = this;
    const { locator } = route;
    const { home } = locator;
    for (const [replica, url] of plan.urls) {
      if (!node.outpost.urls.has(replica)) node.learn(replica, url);
    }
    if (home.url !== undefined && !plan.isLasting) node.learn(home.node, home.url);
    this.producing.add(route);
    this.sweeper ??= setInterval(() => {
      for (const each of this.producing) each.rest();
    }, SWEEP_MS).unref();
    return this.host.produce(home.node, queueOf(locator, plan), plan.settings, listener);
  }

  async close(timeoutMs: number): Promise<void> {
    await this.host.close(timeoutMs);
    clearInterval(this.sweeper);
  }

  private resolve(locator: QueueLocator): Route {
    const { outpost } = this.node;
    const { home, id } = locator;
    const isOurs = home.system === outpost.site.home.system;
    // A ref can overtake the notice of its actor's birth.
    if (isOurs && !this.residents.has(id)) outpost.site.bulletin.catchUp();
    const resident = isOurs ? this.residents.get(id) : undefined;
    if (resident) return resident;
    const identity = identityOf(outpost.refs.seal(locator));
    const known = this.routes.get(identity);
    if (known) return known;
    const control =
      home.node === outpost.name
        ? new DeadRoute(this.stage, locator, 'stopped')
        : outpost.routeVia(home.node, locator);
    return this.routes.set(identity, new QueueRoute(this, locator, control));
  }

  /** Starts an actor on this thread. */
  private start(request: SpawnRequest): Route {
    const { behavior, label, parent, started } = request;
    const { outpost } = this.node;
    const { values, spawner, births, residents } = outpost.site;
    const args = values.copy(request.args, 'args');
    const locator = locatorFor(outpost, request, spawner.nextId(), this.unreachableMs);
    const mailbox = new QueueMailbox(outpost, locator, (taker) => this.intakeOf(locator, taker));
    const route = this.admit(locator, mailbox.supply, () => cell);
    const cell: Cell = new Cell(locator.id, behavior, args, route, mailbox);
    mailbox.cell = cell;
    cell.awaited = started;
    births.enrol(cell, label, parent?.route);
    residents.lodgers.add(cell);
    cell.watch(() => {
      this.residents.delete(locator.id);
      residents.lodgers.delete(cell);
    });
    return route;
  }

  /** Opens the queue of an actor that has been announced for a worker. */
  private feed(locator: QueueLocator, placed: ThreadLocator): void {
    const { outpost } = this.node;
    const { id, address } = locator;
    const actor = outpost.site.directory.resolve(placed);
    let feeder: Feeder;
    try {
      const open = (taker: Taker): Intake => this.intakeOf(locator, taker);
      feeder = new Feeder(outpost, locator, placed.thread, actor, open);
    } catch (error) {
      this.stage.world.report({ type: 'actor-failed', address, error });
      actor.command({ type: 'kill' });
      return;
    }
    this.feeders.set(id, feeder);
    actor.watch(() => {
      feeder.intake.close();
      this.feeders.delete(id);
      this.residents.delete(id);
    });
    this.admit(locator, feeder.intake, () => actor);
  }

  private intakeOf(locator: QueueLocator, taker: Taker): Intake {
    return new Intake(this.host, this.stage, locator, taker);
  }

  private admit(locator: QueueLocator, intake: Intake, actor: () => Control): QueueRoute {
    const route = new QueueRoute(this, locator, controlOf(intake, actor));
    this.residents.set(locator.id, route);
    return this.routes.set(identityOf(this.node.outpost.refs.seal(locator)), route);
  }
}

/** Watchers hear only once the queue is closed, so that one of them may start a successor. */
function controlOf(intake: Intake, actor: () => Control): Control {
  return {
    command: (command) => actor().command(command),
    watch(watcher) {
      let isWanted = true;
      const unwatch = actor().watch((reason) => {
        intake.closed?.then(() => isWanted && watcher(reason));
      });
      return () => {
        isWanted = false;
        unwatch();
      };
    },
  };
}
