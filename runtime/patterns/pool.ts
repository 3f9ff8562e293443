import { markInstances } from '../../mailboxes/package-copies.ts';
import * as is from '../../mailboxes/validation.ts';
import type { ActorDefinition, Place } from '../actor/definition.ts';
import type { Ref } from '../actor/ref.ts';
import { loadOf, routeOf } from '../actor/route-of.ts';
import type { MailboxSpec } from '../mailboxes/mailbox.ts';
import { withCallerStack } from '../messaging/caller-stack.ts';
import type { Clock } from '../messaging/clock.ts';
import type {
  ActorRef,
  CallOptions,
  MessageArguments,
  NameOf,
  PayloadOf,
  ReplyOf,
} from '../messaging/ref-types.ts';
import type { AnyRef } from './call-errors.ts';
import { MemberMonitor, type MonitorHost } from './member-monitor.ts';

type KeyOf<P> = (payload: PayloadOf<P, keyof P>, name: NameOf<P>) => string | number | bigint;

/** Options of `system.pool`. `args` is required when the definition's `state` needs it. */
export type PoolOptions<P = unknown, A = undefined> = {
  /** Default: one member for each worker, or for each node. */
  readonly size?: number | undefined;
  /** Members take the workers, or the nodes, in turn. Default `'worker'`, or `'here'` with none. */
  readonly place?: 'worker' | 'here' | { readonly nodes: readonly string[] } | undefined;
  /** Each member's mailbox. Default `inMemory()`. */
  readonly mailbox?: MailboxSpec | undefined;
  /**
   * Which member gets a message. Default `'least-busy'`. With `{ key }`, equal keys go to the same
   * member, in every process, for as long as the pool's size is the same.
   */
  readonly route?: 'least-busy' | 'round-robin' | { readonly key: KeyOf<P> } | undefined;
} & (undefined extends A ? { readonly args?: A } : { readonly args: A });

/** The arguments of `system.pool` after the definition. */
export type PoolArguments<P, A> = undefined extends A
  ? [options?: PoolOptions<P, A>]
  : [options: PoolOptions<P, A>];

/** Actors of one kind that share work. `tell`, `send` and `ask` each go to one of them. */
export interface Pool<P = unknown> extends Pick<ActorRef<P>, 'tell' | 'send' | 'ask'> {
  /** Unlike the pool itself, these refs can travel in messages. */
  readonly members: readonly ActorRef<P>[];
  /** Asks every member, and resolves to their replies in the order of `members`. */
  broadcast<K extends NameOf<P>>(
    name: K,
    ...rest: MessageArguments<P, K, [options?: CallOptions]>
  ): Promise<ReplyOf<P, K>[]>;
  /** Stops every member, as {@link ActorRef.stop} does. */
  stop(options?: { readonly timeoutMs?: number | undefined }): Promise<void>;
}

/** What a pool needs from its system. */
interface PoolHost<P, A> extends MonitorHost {
  readonly workers: number;
  spawn(
    definition: ActorDefinition<P, A>,
    options: { args: A; place: Place; mailbox: MailboxSpec | undefined },
  ): Promise<ActorRef>;
}

type Routing = NonNullable<PoolOptions<Record<string, (payload: unknown) => unknown>>['route']>;

const MAX_SIZE = 65_536;

const RULES = {
  size: is.integer(1, MAX_SIZE),
  args: is.anything,
  place: is.either(is.oneOf('worker', 'here'), is.rule('{ nodes }', is.record.accepts)),
  mailbox: is.anything,
  route: is.either(is.oneOf('least-busy', 'round-robin'), is.rule('{ key }', is.record.accepts)),
};
const nodeNames = is.rule(
  'a non-empty array of node names',
  (value) => Array.isArray(value) && value.length > 0 && value.every(is.text.accepts),
);
const aKey = is.rule('a string or a number', (value) =>
  ['string', 'number', 'bigint'].includes(typeof value),
);

/** Starts a pool's members. If one cannot start, the others are stopped. */
export async function createPool<P, A>(
  definition: ActorDefinition<P, A>,
  options: PoolOptions<P, A> | undefined,
  host: PoolHost<P, A>,
): Promise<Pool<P>> {
  is.checkOptions('pool', options, RULES);
  const { place = host.workers > 0 ? 'worker' : 'here', route = 'least-busy' } = options ?? {};
  if (typeof place === 'object') {
    is.checkOptions('pool: place', place, { nodes: nodeNames }, ['nodes']);
  }
  if (typeof route === 'object') {
    is.checkOptions('pool: route', route, { key: is.callback }, ['key']);
  }
  const placeOf = (index: number): Place => {
    if (typeof place === 'object') return { node: place.nodes[index % place.nodes.length] };
    return place === 'worker' && host.workers > 0 ? { worker: index % host.workers } : place;
  };
  const length =
    options?.size ?? (typeof place === 'object' ? place.nodes.length : Math.max(1, host.workers));
  const shared = { args: options?.args as A, mailbox: options?.mailbox };
  const starts = await Promise.allSettled(
    Array.from({ length }, async (_, index) =>
      host.spawn(definition, { ...shared, place: placeOf(index) }),
    ),
  );
  const members = starts.flatMap((start) => (start.status === 'fulfilled' ? [start.value] : []));
  if (members.length < length) {
    await Promise.allSettled(members.map((member) => member.stop()));
    throwFirstFailure(starts);
  }
  const routes = members.map((member) => routeOf('pool', member));
  const monitor = new MemberMonitor(routes, shared.mailbox?.kind === 'recoverable', host);
  const pool = new ActorPool(members as AnyRef[], route as Routing, monitor, host.clock);
  return pool as unknown as Pool<P>;
}

/** A pool as the patterns see it. */
export class ActorPool {
  readonly members: readonly AnyRef[];
  readonly monitor: MemberMonitor;
  readonly clock: Clock;
  readonly #routing: Routing;
  /** By member: asks in flight, which its mailbox stops counting once they are in hand. */
  readonly #asks: number[];
  #next = 0;

  constructor(members: AnyRef[], routing: Routing, monitor: MemberMonitor, clock: Clock) {
    this.members = Object.freeze(members);
    this.monitor = monitor;
    this.clock = clock;
    this.#routing = routing;
    this.#asks = members.map(() => 0);
  }

  get keyed(): boolean {
    return typeof this.#routing === 'object';
  }

  /** The index of the member that owns this message's key, if the pool routes by key. */
  ownerOf(name: string, payload: unknown): number | undefined {
    if (typeof this.#routing !== 'object') return undefined;
    const key = this.#routing.key(payload, name);
    is.checkValue('pool', 'what route.key returns', key, aKey);
    return hashOf(String(key)) % this.members.length;
  }

  tell(name: string, payload?: unknown, stray?: unknown): void {
    (this.members[this.#choose(name, payload)] as unknown as Ref).tell(name, payload, stray);
  }

  async send(name: string, payload?: unknown, options?: CallOptions): Promise<void> {
    await this.members[this.#choose(name, payload)].send(name, payload, options);
  }

  async ask(name: string, payload?: unknown, options?: CallOptions): Promise<unknown> {
    const index = this.#choose(name, payload);
    this.#asks[index]++;
    try {
      return await this.members[index].ask(name, payload, options);
    } finally {
      this.#asks[index]--;
    }
  }

  broadcast(name: string, payload?: unknown, options?: CallOptions): Promise<unknown[]> {
    return Promise.all(this.members.map((member) => member.ask(name, payload, options)));
  }

  async stop(options?: { timeoutMs?: number }): Promise<void> {
    this.monitor.close();
    throwFirstFailure(await Promise.allSettled(this.members.map((member) => member.stop(options))));
  }

  #choose(name: string, payload: unknown): number {
    const owner = this.ownerOf(name, payload);
    if (owner !== undefined) return owner;
    const { length } = this.members;
    // The scan starts after the last choice, so members that are equally busy take turns.
    let best = this.#next;
    let least = Infinity;
    for (let step = 0; step < length && least > 0; step++) {
      const index = (this.#next + step) % length;
      const load = this.#loadOf(index);
      if (load >= least) continue;
      best = index;
      least = load;
    }
    this.#next = (best + 1) % length;
    return best;
  }

  #loadOf(index: number): number {
    // An absent member would otherwise look the least busy of all.
    const penalty = this.monitor.penaltyOf(index);
    const load = loadOf(this.members[index]) + this.#asks[index];
    return penalty + (this.#routing === 'round-robin' && load < Infinity ? 0 : load);
  }
}
markInstances(ActorPool);

function throwFirstFailure(results: readonly PromiseSettledResult<unknown>[]): void {
  for (const result of results)
    if (result.status === 'rejected') throw withCallerStack(result.reason, 'pool');
}

/** FNV-1a, then a mix so that the low bits depend on all the others. It must never change. */
function hashOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return (hash ^ (hash >>> 13)) >>> 0;
}
