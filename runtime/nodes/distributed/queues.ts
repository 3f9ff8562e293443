import {
  type Message,
  type Producer,
  type ProducerListener,
  QueueNode,
} from '../../../mailboxes/distributed/index.ts';
import { queueSettings } from '../../../mailboxes/distributed/options.ts';
import * as is from '../../../mailboxes/options.ts';
import { Cell } from '../../actor/cell.ts';
import { DeadRoute } from '../../actor/dead-route.ts';
import type { Route } from '../../actor/route.ts';
import type { Stage } from '../../actor/stage.ts';
import { WeakTable } from '../../actor/weak-table.ts';
import type { SpawnRequest } from '../../placement/spawner.ts';
import type { Values } from '../../placement/values.ts';
import type { Part } from '../../system/core.ts';
import { identityOf } from '../locators.ts';
import type { Node } from '../node.ts';
import { procedure } from '../procedures.ts';
import { QueueMailbox } from './mailbox.ts';
import { type Plan, type planOf, type QueueLocator, queueOf } from './plan.ts';
import { Replies } from './replies.ts';
import { type Control, QueueRoute } from './route.ts';

const QUEUE = procedure<{ message: Message }>('queue', { message: is.anything });

/** A queue takes a limited number of producers, so idle ones leave this often. */
const SWEEP_MS = 5_000;

/** On the main thread: this node's `distributed` actors, its routes to others', and its replica. */
export class Queues implements Part {
  readonly stage: Stage;
  readonly values: Values;
  readonly host: QueueNode;
  readonly replies: Replies;
  /** The routes that have a producer. */
  readonly producing = new Set<QueueRoute>();
  private readonly node: Node;
  private readonly unreachableMs: number | undefined;
  /** The actors that live here, by number. */
  private readonly residents = new Map<number, QueueRoute>();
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
    node.onDown.push((peer, parting) => {
      if (peer === node.name) return;
      for (const route of this.producing) if (route.locator.home.node === peer) route.cut(parting);
      this.host.peerDown(peer, parting.reason === 'restarted' || parting.reason === 'left');
    });
    site.directory.resolvers.unshift((locator) =>
      locator.kind === 'distributed' ? this.resolve(locator as QueueLocator) : undefined,
    );
    site.spawner.placers.push((request) =>
      request.mailbox.kind === 'distributed' ? this.start(request) : undefined,
    );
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

  isIdle(): boolean {
    return [...this.producing].every((route) => route.isIdle);
  }

  async close(): Promise<void> {
    await this.host.close();
    clearInterval(this.sweeper);
  }

  private resolve(locator: QueueLocator): Route {
    const { outpost } = this.node;
    const { home, id } = locator;
    const resident = home.system === outpost.site.home.system ? this.residents.get(id) : undefined;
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

  private start(request: SpawnRequest): Route {
    const { behavior, label, parent, started } = request;
    const { site, refs } = this.node.outpost;
    const args = site.values.copy(request.args, 'args');
    const id = site.spawner.nextId();
    const plan = this.planFor(request);
    const locator: QueueLocator = {
      kind: 'distributed',
      address: label ?? `${behavior.name}#${id}`,
      home: site.home as QueueLocator['home'],
      id,
      capacity: queueSettings('distributed', plan.options).capacity,
      plan: JSON.stringify(plan),
    };
    const mailbox = new QueueMailbox(this, locator);
    const route = new QueueRoute(this, locator, controlOf(mailbox));
    mailbox.cell = new Cell(id, behavior, args, route, mailbox);
    mailbox.cell.awaited = started;
    site.spawner.enrol(mailbox.cell, label, parent?.route);
    this.residents.set(id, route);
    this.routes.set(identityOf(refs.seal(locator)), route);
    site.residents.lodgers.add(mailbox.cell);
    mailbox.cell.watch(() => {
      this.residents.delete(id);
      site.residents.lodgers.delete(mailbox.cell);
    });
    return route;
  }

  private planFor({ mailbox, label }: SpawnRequest): Plan {
    const { kind: _, ...given } = mailbox;
    const { algorithm, replicas } = queueSettings('distributed', given);
    const { urls, name } = this.node.outpost;
    const isQuorum = algorithm === 'quorum';
    return {
      options: isQuorum ? given : { deadlineMs: this.unreachableMs, ...given },
      isLasting: isQuorum && label !== undefined,
      urls: replicas.flatMap((replica) => {
        const url = replica === name ? this.node.url : urls.get(replica);
        return url === undefined ? [] : [[replica, url] as const];
      }),
    };
  }
}

/** Watchers hear only once the queue is closed, so that one of them may start a successor. */
function controlOf(mailbox: QueueMailbox): Control {
  return {
    command: (command) => mailbox.cell.command(command),
    watch(watcher) {
      let isWanted = true;
      const unwatch = mailbox.cell.watch((reason) => {
        mailbox.closed?.then(() => isWanted && watcher(reason));
      });
      return () => {
        isWanted = false;
        unwatch();
      };
    },
  };
}
