import type { Observable } from 'rxjs';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { markInstances } from '../../mailboxes/package-copies.ts';
import * as is from '../../mailboxes/validation.ts';
import {
  type ActorDefinition,
  behaviorOf,
  type SpawnArguments,
  type SpawnOptions,
} from '../actor/definition.ts';
import type { SystemEvent } from '../actor/events.ts';
import type { Route } from '../actor/route.ts';
import { routeOf } from '../actor/route-of.ts';
import { withCallerStack } from '../messaging/caller-stack.ts';
import type { ActorRef } from '../messaging/ref-types.ts';
import { createPool, type Pool, type PoolArguments } from '../patterns/pool.ts';
import type { KeptFailure } from '../persistence/kept-failures.ts';
import type { Persistence } from '../persistence/persistence.ts';
import type { SystemStats } from '../telemetry/stats-types.ts';
import { shutDown, systemStopped } from './shutdown.ts';
import { gatherStats } from './stats.ts';
import { lookUp, type Remoting, type ShutdownReport, type SystemState } from './system-state.ts';

/** A set of actors with their threads, from `createSystem`. */
export interface System extends AsyncDisposable {
  /** Dead letters, errors, restarts, workers and peers. It completes at shutdown. */
  readonly events: Observable<SystemEvent>;
  /** The address at which other nodes reach this one, if it listens. */
  readonly url: string | undefined;
  /** Starts an actor. Resolves once it has started, or rejects with its start-up error. */
  spawn<P, A>(
    definition: ActorDefinition<P, A>,
    ...options: SpawnArguments<NoInfer<A>>
  ): Promise<ActorRef<P>>;
  /** Starts several actors of one kind that share work. By default, one on each worker. */
  pool<P, A>(
    definition: ActorDefinition<P, A>,
    ...options: PoolArguments<NoInfer<P>, NoInfer<A>>
  ): Promise<Pool<P>>;
  /** The actor that was spawned from `definition` with this name, here or on `node`, if it lives. */
  lookup<P>(
    definition: ActorDefinition<P>,
    name: string,
    options?: { readonly node?: string | undefined },
  ): Promise<ActorRef<P> | undefined>;
  /**
   * Joins the node at `url` and resolves to its name. Tries for `timeoutMs` (default: the node's
   * `unreachableMs`). Once joined, it is dialled again whenever the link breaks.
   */
  connect(url: string, options?: { readonly timeoutMs?: number | undefined }): Promise<string>;
  /** A recoverable actor that loads on demand and unloads when idle. Its `state` receives `key`. */
  entity<P>(
    definition: ActorDefinition<P, string> | ActorDefinition<P, undefined>,
    key: string,
  ): ActorRef<P>;
  /** Resolves once all that recoverable actors have been sent, and have done, is on disk. */
  sync(): Promise<void>;
  /** The messages that failed with nobody waiting: those of one recoverable actor, or of all. */
  failures(ref?: ActorRef): AsyncIterable<KeptFailure>;
  /** Depths, ages and rates: of the whole system, of each thread, and of its busiest actors. */
  stats(): Promise<SystemStats>;
  /**
   * Refuses new work from outside, lets actors finish theirs, then stops them, children first.
   * After `timeoutMs` (default 10,000) it ends what is left, and names it. Node can then exit.
   */
  shutdown(options?: { readonly timeoutMs?: number | undefined }): Promise<ShutdownReport>;
}

const DEFAULT_SHUTDOWN_MS = 10_000;

const typed = <P>(route: Route): ActorRef<P> => route.ref as unknown as ActorRef<P>;

/** Checks each call's arguments, and hands it to the part of the runtime that does the work. */
export class ActorSystem implements System {
  readonly url: string | undefined;
  readonly #state: SystemState;

  constructor(state: SystemState) {
    this.#state = state;
    this.url = state.remoting?.url;
  }

  get events(): Observable<SystemEvent> {
    return this.#state.reporter.events;
  }

  static stateOf(system: object): SystemState | undefined {
    return #state in system ? system.#state : undefined;
  }

  async spawn<P, A>(
    definition: ActorDefinition<P, A>,
    ...[options]: SpawnArguments<A>
  ): Promise<ActorRef<P>> {
    this.#checkOpen('spawn');
    const { names, remoting } = this.#state;
    try {
      return typed(await (remoting ?? names).spawn(definition, options as SpawnOptions<unknown>));
    } catch (error) {
      throw withCallerStack(error, 'spawn');
    }
  }

  async pool<P, A>(
    definition: ActorDefinition<P, A>,
    ...[options]: PoolArguments<P, A>
  ): Promise<Pool<P>> {
    this.#checkOpen('pool');
    behaviorOf('pool', definition);
    const { names, remoting, runtime } = this.#state;
    return createPool(definition, options, {
      workers: runtime.port.sharedMemory.threads - 1,
      clock: runtime.env.clock,
      onPeerUp: remoting?.onUp,
      lookup: (name, node) => this.lookup(definition as ActorDefinition<P>, name, { node }),
      spawn: async (member, placed) => typed(await (remoting ?? names).spawn(member, placed)),
    });
  }

  async lookup<P>(
    definition: ActorDefinition<P>,
    name: string,
    options?: { readonly node?: string | undefined },
  ): Promise<ActorRef<P> | undefined> {
    const behavior = behaviorOf('lookup', definition);
    is.checkValue('lookup', 'name', name, is.text);
    is.checkOptions('lookup', options, { node: is.text });
    const route = await (options?.node === undefined
      ? lookUp(this.#state, behavior, name)
      : this.#remoting('lookup on a node').lookupOn(behavior, name, options.node));
    return route && typed(route);
  }

  async connect(
    url: string,
    options?: { readonly timeoutMs?: number | undefined },
  ): Promise<string> {
    this.#checkOpen('connect');
    return this.#remoting('connect').connect(url, options);
  }

  entity<P>(definition: ActorDefinition<P>, key: string): ActorRef<P> {
    const behavior = behaviorOf('entity', definition);
    is.checkValue('entity', 'key', key, is.text);
    return typed(this.#persistence('entity').entity(behavior, key));
  }

  async sync(): Promise<void> {
    await this.#state.persistence?.sync();
  }

  failures(ref?: ActorRef): AsyncIterable<KeptFailure> {
    this.#checkOpen('failures');
    return this.#persistence('failures').failures(
      ref === undefined ? undefined : routeOf('failures', ref),
    );
  }

  async stats(): Promise<SystemStats> {
    return gatherStats(this.#state);
  }

  async shutdown(options?: { readonly timeoutMs?: number | undefined }): Promise<ShutdownReport> {
    is.checkOptions('shutdown', options, { timeoutMs: is.timeout });
    this.#state.ending ??= shutDown(this.#state, options?.timeoutMs ?? DEFAULT_SHUTDOWN_MS);
    return this.#state.ending;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.shutdown();
  }

  #remoting(what: string): Remoting {
    if (this.#state.remoting) return this.#state.remoting;
    const text = `${what} needs this system to be a node. Give createSystem the \`node\` option.`;
    throw new PostlaneError('BAD_OPTION', text);
  }

  #persistence(what: string): Persistence {
    if (this.#state.persistence) return this.#state.persistence;
    const text = `${what} needs a store. Give createSystem \`store: fileStore('./data')\`, or createTestSystem \`store: memoryStore()\`.`;
    throw new PostlaneError('BAD_OPTION', text);
  }

  #checkOpen(what: string): void {
    if (this.#state.ending) throw systemStopped(what);
  }
}
markInstances(ActorSystem);

const aSystem = is.rule(
  'what createSystem resolved to',
  (value) => is.record.accepts(value) && ActorSystem.stateOf(value as object) !== undefined,
);

/** The state behind what a user passed to `where` as a system. */
export function stateOf(where: string, system: unknown): SystemState {
  is.checkValue(where, 'system', system, aSystem);
  return ActorSystem.stateOf(system as object) as SystemState;
}
