import { randomBytes } from 'node:crypto';
import { queueMicrotask, sleep } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import {
  type Link,
  type LinkListener,
  type Network,
  type NodeOptions,
  nodeName,
  openNetwork,
} from '../../transports/websocket/index.ts';
import type { Behavior, SpawnOptions } from '../actor/definition.ts';
import { Ref } from '../actor/ref.ts';
import type { Route } from '../actor/route.ts';
import { findRoute } from '../actor/route-of.ts';
import { quote } from '../messaging/quote.ts';
import type { Subsystem } from '../system/subsystem.ts';
import { lookUp, type Remoting, type SystemState } from '../system/system-state.ts';
import { nodeWaits } from '../system/wait-graphs.ts';
import type { PeerStats } from '../telemetry/stats-types.ts';
import type { WaitGraph } from '../threads/wait-graph.ts';
import { moduleBeside } from '../threads/workers.ts';
import { Association } from './association.ts';
import { ForeignRoute } from './cluster-refs.ts';
import { Loopback } from './loopback.ts';
import type { Destination, SessionEnd } from './outbound-session.ts';
import { RemoteRefProvider } from './ref-provider.ts';
import { hostActors } from './remote-spawn.ts';
import { LOOKUP, type Procedure, SPAWN } from './rpc.ts';
import { type Caller, NodeRpcServer } from './rpc-server.ts';
import { graphsAmong, WAITS } from './wait-graph-rpc.ts';
import { protocolError, type Wire } from './wire-format.ts';
import { DIRECT, IS_IDLE, LEARN, type RelaySetup, WorkerRelay } from './worker-relay.ts';

/** Seals refs. One for the process, since systems that share it can pass each other's refs on. */
const KEY = new Uint8Array(randomBytes(32));

const MAX_DEPARTED = 4096;
const POLL_MS = 5;

const CLOSED: SessionEnd = {
  reason: 'closed',
  detail: 'this node has shut down',
  delivery: 'not-sent',
  unacknowledged: 0,
};

/** On the main thread: a system's links, and the session on each. */
export class Node implements Subsystem, Remoting {
  readonly name: string;
  readonly refProvider: RemoteRefProvider;
  readonly onUp = new Set<(node: string) => void>();
  /** Each is called when a session has ended, also one that never came up. */
  readonly onDown: ((node: string, sessionEnd: SessionEnd) => void)[] = [];
  /** Each is false while there are messages that would be lost with this node. */
  readonly idleChecks: (() => boolean)[] = [];
  /** Set in a cluster, where a name that is unknown now may be that of a member that has just joined. */
  isClustered = false;
  private readonly state: SystemState;
  private readonly rpcServer: NodeRpcServer;
  private readonly relay: WorkerRelay;
  private readonly associations = new Map<string, Association>();
  /** The nodes that have left or could not be reached, and have not been up since. Oldest first. */
  private readonly departed = new Set<string>();
  /** Peers that left before this node was ready, believing that it had their last messages. */
  private readonly stranded: Association[] = [];
  private network = undefined as unknown as Network;
  private isClosing = false;

  constructor(state: SystemState, { name, unreachableMs }: NodeOptions) {
    const { runtime, workers } = state;
    this.state = state;
    this.name = name;
    Object.assign(runtime.home, { node: name });
    this.refProvider = new RemoteRefProvider(runtime, name, KEY, {
      begin: (target) => this.associationWith(target).outbound,
      direct: (node, url) => this.direct(node, url),
    });
    runtime.rpc.provide(DIRECT, ({ node, url }) => this.direct(node, url));
    this.rpcServer = new NodeRpcServer(this.refProvider);
    this.relay = new WorkerRelay(runtime, (target) => this.associationWith(target).wire);
    this.provide(WAITS, () => nodeWaits(state));
    hostActors(state, this.refProvider, this.rpcServer);
    const lastSenderId = new Uint32Array(new SharedArrayBuffer(4));
    const options: RelaySetup = { name, key: KEY, lastSenderId, unreachableMs };
    workers.attachments.push({
      module: moduleBeside(import.meta.url, './worker-setup').href,
      options,
    });
    workers.onStart.push((thread) => runtime.rpc.notify(thread, LEARN, this.refProvider.urls));
  }

  get url(): string | undefined {
    return this.network.url;
  }

  async open(options: NodeOptions): Promise<void> {
    const { env, home } = this.state.runtime;
    this.network = await openNetwork(options, {
      session: (link) => this.listenTo(link),
      refused: (refusal) => env.hooks.logger.warn(refusal, 'A connection was refused'),
    });
    if (this.url !== undefined) Object.assign(home, { url: this.url });
  }

  /** Begins to serve peers' requests, those that have waited first. */
  serve(sync: (() => Promise<void>) | undefined): void {
    this.rpcServer.sync = sync;
    this.rpcServer.isOpen = true;
    for (const session of this.stranded.splice(0)) {
      session.release();
      session.dismissAll();
    }
    for (const session of [...this.associations.values()]) session.release();
  }

  connect(url: string, options: { readonly timeoutMs?: number } | undefined): Promise<string> {
    return this.network.connect(url, options);
  }

  peers(): PeerStats[] {
    return [...this.associations].flatMap(([node, { wire }]) => {
      const { connected, bufferedBytes } = wire as Link;
      return wire instanceof Loopback ? [] : [{ node, connected, bufferedBytes }];
    });
  }

  peerWaits(): Promise<WaitGraph[]> {
    const joined = this.peers().filter(({ connected }) => connected);
    return graphsAmong(joined.map(({ node }) => this.call(node, WAITS, {})));
  }

  /** Notes where to dial `node` when it is next wanted. */
  learn(node: string, url: string): void {
    const { runtime, workers } = this.state;
    if (this.refProvider.urls.get(node) === url) return;
    this.refProvider.learn(node, url);
    const news = new Map([[node, url]]);
    for (const thread of workers.listening) runtime.rpc.notify(thread, LEARN, news);
    this.direct(node, url);
  }

  provide<A, R>(
    procedure: Procedure<A, R>,
    provider: (argument: A, caller: Caller) => R | Promise<R>,
  ): void {
    this.rpcServer.provide(procedure, provider);
  }

  call<A, R>(node: string, procedure: Procedure<A, R>, argument: A): Promise<R> {
    return this.refProvider.call({ node }, procedure, argument);
  }

  notify<A>(node: string, procedure: Procedure<A, unknown>, argument: A): void {
    this.refProvider.notify({ node }, procedure, argument);
  }

  async spawn(definition: unknown, options: SpawnOptions<unknown> | undefined): Promise<Route> {
    const { runtime, names } = this.state;
    const request = runtime.spawner.request(definition, options, undefined, undefined);
    const { behavior, args, name, place, mailbox } = request;
    if (typeof place !== 'object' || !('node' in place) || place.node === this.name) {
      return names.spawn(definition, options);
    }
    is.checkValue('spawn', 'place.node', place.node, nodeName);
    const remoteSpawn = { definition: behavior.name, args, name, mailbox };
    return routeIn(
      await this.refProvider.call({ node: place.node, isByName: true }, SPAWN, remoteSpawn),
      place.node,
    );
  }

  async lookupOn(behavior: Behavior, name: string, node: string): Promise<Route | undefined> {
    if (node === this.name) return lookUp(this.state, behavior, name);
    is.checkValue('lookup', 'node', node, nodeName);
    const ref = await this.refProvider.call({ node, isByName: true }, LOOKUP, {
      definition: behavior.name,
      name,
    });
    return ref === undefined ? undefined : routeIn(ref, node);
  }

  isIdle(): boolean {
    const outboundSessions = [...this.refProvider.outboundSessions.values()];
    return (
      outboundSessions.every(({ isIdle }) => isIdle) && this.idleChecks.every((check) => check())
    );
  }

  /** Waits for the messages of actors that have stopped, their `stopped` hooks' among them. */
  async stop(): Promise<void> {
    const { runtime, workers } = this.state;
    const ask = (thread: number): Promise<boolean> =>
      runtime.rpc.call(thread, IS_IDLE, undefined).catch(() => true);
    while (!this.isClosing) {
      const answers = await Promise.all(workers.listening.map(ask));
      if (!answers.includes(false) && this.isIdle()) return;
      await sleep(POLL_MS);
    }
  }

  async close(timeoutMs: number): Promise<void> {
    this.isClosing = true;
    await this.network.close({ timeoutMs });
    (this.associations.get(this.name)?.wire as Loopback | undefined)?.end(CLOSED);
  }

  private associationWith({ node, url, isByName }: Destination): Association {
    const known = this.associations.get(node);
    if (known) return known;
    if (this.isClosing) return this.failedAssociation(node, CLOSED);
    if (node === this.name) {
      const loopback = new Loopback();
      loopback.session = this.begin(node, loopback, () => {});
      return loopback.session;
    }
    const address = url ?? this.refProvider.urls.get(node);
    const hasDeparted = this.departed.has(node);
    const isUnknown = address === undefined && !hasDeparted && !this.network.expects(node);
    if (isByName && isUnknown && !this.isClustered) {
      return this.failedAssociation(node, this.neverJoined(node));
    }
    this.network.link(node, address, hasDeparted);
    return this.associations.get(node) as Association;
  }

  /** A session that began with no address dials now. */
  private direct(node: string, url: string): void {
    const wire = this.associations.get(node)?.wire;
    if (wire && !(wire instanceof Loopback) && !this.isClosing) this.network.link(node, url);
  }

  /** A session that leads nowhere, and ends as soon as its caller has written to it. */
  private failedAssociation(node: string, sessionEnd: SessionEnd): Association {
    const session = this.begin(node, new Loopback(), () => {});
    queueMicrotask(() => session.down(sessionEnd));
    return session;
  }

  private neverJoined(node: string): SessionEnd {
    const joined = this.peers()
      .filter(({ connected }) => connected)
      .map((peer) => peer.node);
    const others = joined.length > 0 ? `only to ${is.show(joined)}` : 'nor to any other';
    const detail = `${quote(this.name)} is not joined to a node named ${quote(node)}, ${others}`;
    return { reason: 'unreachable', detail, delivery: 'not-sent', unacknowledged: 0 };
  }

  private begin(node: string, wire: Wire, report: (sessionEnd: SessionEnd) => void): Association {
    const session: Association = new Association(
      node,
      wire,
      this.rpcServer,
      this.relay,
      (sessionEnd) => {
        this.associations.delete(node);
        if (!this.rpcServer.isOpen && sessionEnd.reason === 'left') this.stranded.push(session);
        report(sessionEnd);
        this.refProvider.endSession(session.outbound, sessionEnd);
        for (const listener of this.onDown) listener(node, sessionEnd);
      },
    );
    this.associations.set(node, session);
    return session;
  }

  private noteDeparture(node: string): void {
    const departed = this.departed.add(node);
    if (departed.size > MAX_DEPARTED) departed.delete(departed.keys().next().value as string);
  }

  private listenTo(link: Link): LinkListener {
    const { hooks } = this.state.runtime.env;
    const node = link.peer;
    let wasUp = false;
    const session = this.begin(node, link, ({ reason, detail }) => {
      if (reason === 'closed') return;
      const wasKnown = this.departed.has(node);
      if (reason === 'left' || reason === 'unreachable') this.noteDeparture(node);
      if (wasUp) hooks.report({ type: 'peer-down', node, reason });
      if (reason === 'left' || wasKnown) return;
      const text = wasUp ? 'A link has ended' : 'A node could not be reached';
      hooks.logger.warn({ node, reason, detail }, text);
    });
    return {
      up: () => {
        wasUp = true;
        this.departed.delete(node);
        if (link.url !== undefined) this.learn(node, link.url);
        hooks.report({ type: 'peer-up', node });
        // Later, since a listener may write to the link, which is still being attached.
        queueMicrotask(() => {
          for (const listener of this.onUp) listener(node);
        });
      },
      receive: session.receive.bind(session),
      drain: () => session.drain(),
      interrupted: (reason) => hooks.logger.debug({ node, reason }, 'A link lost its socket'),
      down: (end) =>
        session.down(
          this.isClosing && !wasUp ? { ...CLOSED, unacknowledged: end.unacknowledged } : end,
        ),
    };
  }
}

function routeIn(answer: unknown, node: string): Route {
  const route = answer instanceof Ref ? findRoute(answer) : undefined;
  if (route === undefined)
    throw protocolError(`${quote(node)} answered with something other than a ref.`);
  if (route instanceof ForeignRoute) throw route.refusal();
  return route;
}
