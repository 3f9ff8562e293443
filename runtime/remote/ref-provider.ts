import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { nodeName } from '../../transports/websocket/names.ts';
import type { Behavior } from '../actor/definition.ts';
import type { Route } from '../actor/route.ts';
import type { Ask } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import type { Reply } from '../messaging/reply.ts';
import { Serializer } from '../messaging/serializer.ts';
import { WeakValueMap } from '../messaging/weak-value-map.ts';
import type { OtherNodes } from '../threads/mailbox-kind.ts';
import type { SpawnRequest } from '../threads/spawner.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { FOREIGN, ForeignRoute } from './cluster-refs.ts';
import type { HostedChildren } from './hosted-children.ts';
import { ConfirmedRoute, NodeRoute } from './node-route.ts';
import type { Destination, OutboundSession, SessionEnd } from './outbound-session.ts';
import { identityOf, RefSerializer, type RemoteLocator } from './ref-serializer.ts';
import { type Procedure, SPAWN_CHILD } from './rpc.ts';

/** A thread's way to the sessions, which are on the main thread. */
interface Dialler {
  /** Begins an outbound session. It never throws: one that cannot be had ends soon after. */
  begin(destination: Destination): OutboundSession;
  /** Has a session that waits with no address dial this one. */
  direct(node: string, url: string): void;
}

const MAX_URLS = 4096;

/** One thread's way to other nodes: its routes, its outbound sessions, and its codec for links. */
export class RemoteRefProvider implements OtherNodes {
  readonly runtime: ThreadRuntime;
  /** This node's own name. */
  readonly name: string;
  readonly refs: RefSerializer;
  readonly serializer: Serializer;
  /** By node. */
  readonly outboundSessions = new Map<string, OutboundSession>();
  /** Where nodes were last known to listen. */
  readonly urls = new Map<string, string>();
  /** Set on the main thread. */
  hostedChildren: HostedChildren | undefined = undefined;
  private readonly dialler: Dialler;
  private readonly routes = new WeakValueMap<string, NodeRoute>();

  constructor(runtime: ThreadRuntime, name: string, key: Uint8Array, dialler: Dialler) {
    this.runtime = runtime;
    this.name = name;
    this.refs = new RefSerializer(runtime, key, this);
    this.serializer = new Serializer(this.refs);
    // In a cluster another process may come to hold a stored ref, and could not seal it.
    runtime.storeSerializer = new Serializer({
      toWire: (value) => {
        const locator = runtime.resolver.toWire(value);
        return locator && this.refs.seal(locator);
      },
      fromWire: (wire) => runtime.resolver.fromWire(wire),
    });
    this.dialler = dialler;
    runtime.otherNodes = this;
  }

  learn(node: string, url: string): void {
    const { urls } = this;
    urls.delete(node);
    urls.set(node, url);
    if (urls.size > MAX_URLS) urls.delete(urls.keys().next().value as string);
  }

  outboundWith(destination: Destination): OutboundSession {
    const { node, url } = destination;
    let outbound = this.outboundSessions.get(node);
    if (outbound === undefined) {
      outbound = this.dialler.begin(destination);
      this.outboundSessions.set(node, outbound);
    }
    // The session may have been begun with no address, by this thread or another.
    if (url !== undefined && !outbound.isAddressed) {
      outbound.isAddressed = true;
      this.dialler.direct(node, url);
    }
    return outbound;
  }

  /** A session has ended. The next call to that node begins another. */
  endSession(outbound: OutboundSession, sessionEnd: SessionEnd): void {
    this.outboundSessions.delete(outbound.node);
    outbound.end(sessionEnd);
  }

  /** An ask has settled, and needs no answer. */
  withdraw(node: string, ask: Ask): void {
    this.outboundSessions.get(node)?.forget(ask);
  }

  /** Runs a procedure on a node, in call order. Rejects with `UNREACHABLE` if the session ends first. */
  call<A, R>(to: Destination, { name }: Procedure<A, R>, argument: A): Promise<R> {
    return new Promise((resolve, reject) => {
      const reply = { resolve, reject } as Reply;
      const subject = `The request to ${quote(to.node)} for ${name}`;
      this.outboundWith(to).request(name, argument, reply, subject);
    });
  }

  /** `call` with no answer. It is lost if the session ends. */
  notify<A>(to: Destination, { name }: Procedure<A, unknown>, argument: A): void {
    this.outboundWith(to).request(name, argument, undefined, name);
  }

  /** The route to an actor that the main thread of `node` is to find. That may be this node. */
  routeVia(node: string, locator: RemoteLocator): NodeRoute {
    const identity = identityOf(this.refs.seal(locator));
    const isPlain =
      locator.kind === 'child' || this.runtime.kinds.get(locator.kind)?.confirmsSends === false;
    const Kind = isPlain ? NodeRoute : ConfirmedRoute;
    return this.routes.get(identity) ?? this.routes.set(identity, new Kind(this, node, locator));
  }

  /** Where an actor goes that was placed on this node, and on no thread in particular. */
  placeFor({ place }: Behavior): Behavior['place'] {
    return this.runtime.port.sharedMemory.threads > 1 ? place : 'here';
  }

  /** Whether an actor with this kind of mailbox can be the child of one on another node. */
  suitsRemoteChild(kind: string): boolean {
    // Its parent has a route before the other node has answered, and that route confirms no sends.
    return this.runtime.kinds.get(kind)?.confirmsSends === false;
  }

  resolve(locator: RemoteLocator): Route | undefined {
    const { home, kind } = locator;
    if (kind === FOREIGN) return new ForeignRoute(this.runtime, locator);
    if (home?.node === undefined) return undefined;
    if (home.node !== this.name) {
      return this.runtime.kinds.get(kind)?.spansNodes
        ? undefined
        : this.routeVia(home.node, locator);
    }
    if (kind !== 'child') return undefined;
    return this.hostedChildren?.find(locator) ?? this.routeVia(this.name, locator);
  }

  spawn(request: SpawnRequest, node: string): Route {
    is.checkValue('spawn', 'place.node', node, nodeName);
    if (node !== this.name) return this.spawnChild(request, node);
    return this.runtime.spawner.spawn({ ...request, place: this.placeFor(request.behavior) });
  }

  private spawnChild(
    { behavior, args, label, mailbox, parent }: SpawnRequest,
    node: string,
  ): Route {
    if (parent === undefined || !this.suitsRemoteChild(mailbox.kind)) {
      const text = `spawn: a child on another node cannot have a ${mailbox.kind}() mailbox. Start ${quote(behavior.name)} with system.spawn.`;
      throw new PostlaneError('NOT_ALLOWED', text);
    }
    const token = randomUUID();
    const address = label ?? `${behavior.name}#${token.slice(0, 8)}`;
    const { capacity } = mailbox as { capacity?: number };
    const home = { node, url: this.urls.get(node) };
    const child = this.routeVia(node, { kind: 'child', address, home, token, capacity });
    const reply: Reply = {
      // This comes before anything that the child sends, so its own ref is the one its parent has.
      resolve: (wire) => {
        child.locator = this.refs.check(wire);
        this.routes.set(identityOf(child.locator), child);
      },
      reject: (error) => {
        this.runtime.env.hooks.report({ type: 'actor-failed', address, error });
        child.end('failed');
      },
    };
    const remoteSpawn = { definition: behavior.name, args, mailbox, address, token };
    const subject = `The start of ${quote(address)} on ${quote(node)}`;
    this.outboundWith({ node, isByName: true }).request(
      SPAWN_CHILD.name,
      { ...remoteSpawn, parent: parent.route.ref },
      reply,
      subject,
    );
    return child;
  }
}
