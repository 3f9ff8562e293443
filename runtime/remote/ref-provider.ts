import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { nodeName } from '../../transports/websocket/names.ts';
import type { Behavior } from '../actor/definition.ts';
import type { Route } from '../actor/route.ts';
import type { Reply } from '../mailboxes/mailbox.ts';
import type { Ask } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import { Values } from '../messaging/serializer.ts';
import { WeakTable } from '../messaging/weak-value-map.ts';
import type { SpawnRequest } from '../threads/spawner.ts';
import type { Site } from '../threads/thread-runtime.ts';
import { FOREIGN, ForeignRoute } from './cluster-refs.ts';
import { ConfirmedRoute, NodeRoute } from './node-route.ts';
import type { Conversation, Destination, Parting } from './outbound-session.ts';
import { type AddressBook, identityOf, LinkRefs, type Whereabouts } from './ref-serializer.ts';
import { type Procedure, SPAWN_CHILD } from './rpc.ts';

/** A thread's way to the sessions, which are on the main thread. */
interface Dialler {
  /** Begins a conversation. It never throws: one that cannot be had ends soon after. */
  begin(destination: Destination): Conversation;
  /** Has a session that waits with no address dial this one. */
  direct(node: string, url: string): void;
}

const MAX_URLS = 4096;
/** The kinds of actor whose `send` asks for nothing but room. */
const PLAIN_KINDS = new Set(['inMemory', 'waitFree', 'child']);

/** One thread's way to other nodes: its routes, its conversations, and its codec for links. */
export class Outpost implements AddressBook {
  readonly site: Site;
  /** This node's own name. */
  readonly name: string;
  readonly refs: LinkRefs;
  readonly values: Values;
  /** By node. */
  readonly conversations = new Map<string, Conversation>();
  readonly urls = new Map<string, string>();
  private readonly dialler: Dialler;
  private readonly routes = new WeakTable<string, NodeRoute>();

  constructor(site: Site, name: string, key: Uint8Array, dialler: Dialler) {
    this.site = site;
    this.name = name;
    this.refs = new LinkRefs(site, key, this);
    this.values = new Values(this.refs);
    // In a cluster another process may come to hold a stored ref, and could not seal it.
    site.keptValues = new Values({
      toWire: (value) => {
        const locator = site.directory.toWire(value);
        return locator && this.refs.seal(locator);
      },
      fromWire: (wire) => site.directory.fromWire(wire),
    });
    this.dialler = dialler;
    site.directory.resolvers.unshift((locator) => this.resolve(locator));
    site.spawner.placers.unshift((request) => this.place(request));
  }

  learn(node: string, url: string): void {
    const { urls } = this;
    urls.delete(node);
    urls.set(node, url);
    if (urls.size > MAX_URLS) urls.delete(urls.keys().next().value as string);
  }

  conversationWith(destination: Destination): Conversation {
    const { node, url } = destination;
    let conversation = this.conversations.get(node);
    if (conversation === undefined) {
      conversation = this.dialler.begin(destination);
      this.conversations.set(node, conversation);
    }
    // The session may have been begun with no address, by this thread or another.
    if (url !== undefined && !conversation.isAddressed) {
      conversation.isAddressed = true;
      this.dialler.direct(node, url);
    }
    return conversation;
  }

  /** A conversation's session has ended. The next call to that node begins another. */
  part(conversation: Conversation, parting: Parting): void {
    this.conversations.delete(conversation.node);
    conversation.end(parting);
  }

  /** An ask has settled, and needs no answer. */
  withdraw(node: string, ask: Ask): void {
    const awaited = this.conversations.get(node)?.awaited;
    if (awaited?.get(ask.ticket)?.reply === ask) awaited.delete(ask.ticket);
  }

  /** Runs a procedure on a node, in call order. Rejects with `UNREACHABLE` if the session ends first. */
  call<A, R>(to: Destination, { name }: Procedure<A, R>, argument: A): Promise<R> {
    return new Promise((resolve, reject) => {
      const reply = { resolve, reject } as Reply;
      const subject = `The request to ${quote(to.node)} for ${name}`;
      this.conversationWith(to).request(name, argument, reply, subject);
    });
  }

  /** `call` with no answer. It is lost if the session ends. */
  notify<A>(to: Destination, { name }: Procedure<A, unknown>, argument: A): void {
    this.conversationWith(to).request(name, argument, undefined, name);
  }

  /** The route to an actor that the main thread of `node` is to find. That may be this node. */
  routeVia(node: string, locator: Whereabouts): NodeRoute {
    const identity = identityOf(this.refs.seal(locator));
    const Kind = PLAIN_KINDS.has(locator.kind) ? NodeRoute : ConfirmedRoute;
    return this.routes.get(identity) ?? this.routes.set(identity, new Kind(this, node, locator));
  }

  /** Where an actor goes that was placed on this node, and on no thread in particular. */
  placeFor({ place }: Behavior): Behavior['place'] {
    return this.site.port.fabric.threads > 1 ? place : 'here';
  }

  private resolve(locator: Whereabouts): Route | undefined {
    const { home, kind } = locator;
    if (kind === FOREIGN) return new ForeignRoute(this.site, locator);
    // Distributed queues are worked by each node's main thread, wherever their actor is.
    if (kind === 'distributed') return this.routeVia(this.name, locator);
    if (home?.node === undefined || (home.node === this.name && kind !== 'child')) return undefined;
    return this.routeVia(home.node, locator);
  }

  private place(request: SpawnRequest): Route | undefined {
    const { site } = this;
    const { place, behavior } = request;
    if (typeof place !== 'object' || !('node' in place)) return undefined;
    is.checkValue('spawn', 'place.node', place.node, nodeName);
    if (place.node !== this.name) return this.spawnChild(request, place.node);
    return site.spawner.spawn({ ...request, place: this.placeFor(behavior) });
  }

  private spawnChild(
    { behavior, args, label, mailbox, parent }: SpawnRequest,
    node: string,
  ): Route {
    if (parent === undefined || !PLAIN_KINDS.has(mailbox.kind)) {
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
        this.site.stage.world.report({ type: 'actor-failed', address, error });
        child.end('failed');
      },
    };
    const wish = { definition: behavior.name, args, mailbox, address, token };
    const subject = `The start of ${quote(address)} on ${quote(node)}`;
    this.conversationWith({ node, isByName: true }).request(
      SPAWN_CHILD.name,
      { ...wish, parent: parent.route.ref },
      reply,
      subject,
    );
    return child;
  }
}
