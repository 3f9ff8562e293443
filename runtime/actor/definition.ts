import { isAsyncFunction } from 'node:util/types';
import type { Logger } from 'pino';
import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import type { MailboxSpec } from '../mailboxes/mailbox.ts';
import type { ActorRef, EndReason, MessageArguments, NameOf } from '../messaging/ref-types.ts';
import { type Origin, originOf } from './definition-reload.ts';

/** What an actor does when one of its handlers throws. */
export type Directive = 'resume' | 'retry' | 'restart' | 'stop' | 'escalate';

/** How an actor deals with failure. */
export interface Supervision {
  /** Default `'resume'`. */
  readonly onError?: Directive | ((error: unknown) => Directive) | undefined;
  /** Which of this actor's children restart with one that failed. Default `'one-for-one'`. */
  readonly children?: 'one-for-one' | 'one-for-all' | 'rest-for-one' | undefined;
  /** Past this many restarts within `withinMs` the actor stops as `'failed'`. Default 10. */
  readonly maxRestarts?: number | undefined;
  /** Default 60,000. */
  readonly withinMs?: number | undefined;
  /** How often `'retry'` runs one message in all. Default 3. */
  readonly maxAttempts?: number | undefined;
  /** A delay that doubles from `minMs` to `maxMs`. Default: none for restarts, 10 to 1,000 for retries. */
  readonly backoff?: { readonly minMs: number; readonly maxMs: number } | undefined;
}

/** Where an actor runs. Workers count from 0. */
export type Place = 'here' | 'worker' | { readonly worker: number } | { readonly node: string };

/** Options of `spawn`. `args` is required when the definition's `state` needs it. */
export type SpawnOptions<A = undefined> = {
  /** Makes the actor one that `lookup` finds. A child's name only shows in its address. */
  readonly name?: string | undefined;
  /** Default `'here'`. */
  readonly place?: Place | undefined;
  /** Default `inMemory()`. */
  readonly mailbox?: MailboxSpec | undefined;
} & (undefined extends A ? { readonly args?: A } : { readonly args: A });

/** The arguments of `spawn` after the definition. */
export type SpawnArguments<A> = undefined extends A
  ? [options?: SpawnOptions<A>]
  : [options: SpawnOptions<A>];

/** Keyed state. A recoverable actor stores it key by key. */
export interface Table<K, V> extends Iterable<[K, V]> {
  readonly size: number;
  get(key: K): V | undefined;
  set(key: K, value: V): this;
  has(key: K): boolean;
  delete(key: K): boolean;
  keys(): IterableIterator<K>;
  values(): IterableIterator<V>;
  entries(): IterableIterator<[K, V]>;
}

/** What `terminated` receives. */
export interface Termination {
  readonly ref: ActorRef;
  readonly reason: EndReason;
}

type TimerArguments<P, K extends keyof P> = MessageArguments<
  P,
  K,
  [options?: { readonly key?: string | undefined }]
>;

/** `this` inside a handler or hook. */
export interface Context<S, P, K = string, V = unknown> {
  state: S;
  /** This actor's own ref. */
  readonly self: ActorRef<P>;
  /** The system's logger, bound to this actor's address. */
  readonly log: Logger;
  /** Aborted when the actor stops or restarts. */
  readonly signal: AbortSignal;
  readonly table: Table<K, V>;
  /** The same for every attempt at this message: an idempotency key for outside effects. */
  readonly messageId: string;
  /** 1 on first delivery. */
  readonly attempt: number;
  /** Starts a child, which stops with this actor. Its ref takes messages at once. */
  spawn<C, A>(
    definition: ActorDefinition<C, A>,
    ...options: SpawnArguments<NoInfer<A>>
  ): ActorRef<C>;
  /** Has `terminated` called once when that actor is gone. */
  watch(ref: ActorRef): void;
  unwatch(ref: ActorRef): void;
  /** Sends this actor a message once. Returns the timer's key, and replaces a timer with that key. */
  after<N extends NameOf<P>>(ms: number, name: N, ...rest: TimerArguments<P, N>): string;
  /** Like `after`, but repeats. Ticks do not pile up. The default key is the message's name. */
  every<N extends NameOf<P>>(ms: number, name: N, ...rest: TimerArguments<P, N>): string;
  /** Cancels a timer, even one whose message is already queued. */
  cancel(key: string): void;
  /** `return this.stash()` puts this message aside, with its pending reply. */
  stash(): never;
  /** Brings back every stashed message, in order, ahead of the mailbox. */
  unstash(): void;
  /** `return this.defer(promise)` replies when it settles, and takes the next message now. */
  defer<T>(promise: PromiseLike<T>): T;
  /** Stops after this message. What is still queued becomes dead letters. */
  stop(): void;
}

type Handlers<P> = { [N in keyof P]: (payload: never) => void };

/** Methods, so that a definition may give their parameters narrower types. */
interface Hooks<S> {
  terminated(termination: Termination): unknown;
  migrate(oldState: unknown, oldVersion: number): S;
}

/** What `defineActor` takes. */
interface ActorSpec<S, P, A, K, V> {
  /** Unique among the system's definitions. Workers, peers and stores know the definition by it. */
  readonly name: string;
  /** `import.meta.url` of a module that exports the definition. Needed to run on a worker. */
  readonly module?: string | undefined;
  /** Makes the state from `args`, at the start and at each restart. */
  readonly state?: ((args: A) => S) | undefined;
  /** Gives `this.table` its types and first entries: `() => new Map<string, number>()`. */
  readonly table?: (() => Iterable<readonly [K, V]>) | undefined;
  /** One handler for each message. */
  readonly on: P & ThisType<Context<S, P, K, V>>;
  /** Runs before the first message, also after a restart. */
  readonly started?: (() => unknown) | undefined;
  /** Runs after the children have stopped, also before a restart. */
  readonly stopped?: (() => unknown) | undefined;
  /** Runs when a watched actor is gone. */
  readonly terminated?: Hooks<unknown>['terminated'] | undefined;
  readonly supervise?: Supervision | undefined;
  /** Stored actors: the handlers that change nothing, and so write nothing. */
  readonly readOnly?: readonly string[] | undefined;
  /** Stored actors: how long an entity stays loaded without mail. */
  readonly idleMs?: number | undefined;
  /** Entities, and actors placed on a node: on its main thread (the default), or over its workers. */
  readonly place?: 'here' | 'worker' | undefined;
  /** Stored actors: the version of the state's shape. Default 1. */
  readonly version?: number | undefined;
  /** Stored actors: turns state stored under an older version into today's. */
  readonly migrate?: Hooks<NoInfer<S>>['migrate'] | undefined;
}

declare const types: unique symbol;

/** An actor's code, from `defineActor`: `P` is its protocol and `A` what `spawn` passes it. */
export interface ActorDefinition<P = unknown, A = never> {
  /** Carries the types for the type checker. It has no value. */
  readonly [types]: (args: A) => P;
  readonly name: string;
}

/** The type of a definition's ref: `RefOf<typeof Counter>`. */
export type RefOf<D> = D extends ActorDefinition<infer P> ? ActorRef<P> : never;

export type Handler = (this: unknown, payload?: unknown) => unknown;

/** A definition as the runtime sees it. */
export interface Behavior {
  readonly name: string;
  readonly module: string | undefined;
  readonly origin: Origin;
  readonly handlers: ReadonlyMap<string, Handler>;
  /** Like `handlers.get`, but quicker for the name last asked for. */
  find(name: string): Handler | undefined;
  readonly state: ((args: unknown) => unknown) | undefined;
  readonly table: (() => Iterable<readonly [unknown, unknown]>) | undefined;
  readonly started: Handler | undefined;
  readonly stopped: Handler | undefined;
  readonly terminated: Handler | undefined;
  readonly supervise: Supervision;
  readonly readOnly: readonly string[];
  readonly idleMs: number | undefined;
  readonly place: 'here' | 'worker';
  readonly version: number;
  readonly migrate: ((oldState: unknown, oldVersion: number) => unknown) | undefined;
}

// Registered, so that a definition is recognised by a second copy of this module too.
const BRAND = Symbol.for('postlane.definition');

export const directive = is.oneOf('resume', 'retry', 'restart', 'stop', 'escalate');

const SPEC_RULES = {
  name: is.rule(
    'a non-empty string without "/" or "#"',
    (value) => typeof value === 'string' && /^[^/#]+$/.test(value),
  ),
  module: is.text,
  state: is.rule(
    'a function that returns the state, and is not async (await things in `started`)',
    (value) => typeof value === 'function' && !isAsyncFunction(value),
  ),
  table: is.callback,
  on: is.record,
  started: is.callback,
  stopped: is.callback,
  terminated: is.callback,
  supervise: is.record,
  readOnly: is.rule('an array of message names', Array.isArray),
  idleMs: is.timeout,
  place: is.oneOf('here', 'worker'),
  version: is.integer(0),
  migrate: is.callback,
};

const aHandler = is.rule(
  'a function of at most one parameter (put several values in an object)',
  (value) => typeof value === 'function' && value.length <= 1,
);

const SUPERVISION_RULES = {
  onError: is.either(directive, is.callback),
  children: is.oneOf('one-for-one', 'one-for-all', 'rest-for-one'),
  maxRestarts: is.either(is.integer(0), is.infinity),
  withinMs: is.timeout,
  maxAttempts: is.either(is.integer(1), is.infinity),
  backoff: is.record,
};

/**
 * Defines an actor. State, messages, payloads and replies are inferred. Where inference gives up,
 * name them: `defineActor<State, Protocol, Args, TableKey, TableValue>({ … })`.
 */
export function defineActor<S, P extends Handlers<P>, A = undefined, K = string, V = unknown>(
  spec: ActorSpec<S, P, A, K, V> & ThisType<Context<S, P, K, V>>,
): ActorDefinition<P, A> {
  const where =
    typeof spec?.name === 'string' ? `defineActor(${is.show(spec.name)})` : 'defineActor';
  is.checkOptions(where, spec, SPEC_RULES, ['name', 'on']);
  checkSupervision(where, spec.supervise);
  const handlers = new Map(Object.entries<Handler>(spec.on as object as Record<string, Handler>));
  for (const [name, handler] of handlers) is.checkValue(where, `on.${name}`, handler, aHandler);
  for (const name of spec.readOnly ?? []) {
    is.checkValue(where, 'each of readOnly', name, is.oneOf(...handlers.keys()));
  }
  const definition = {
    [BRAND]: true,
    name: spec.name,
    module: spec.module,
    origin: originOf(defineActor),
    handlers,
    find: finder(handlers),
    state: spec.state,
    table: spec.table,
    started: spec.started,
    stopped: spec.stopped,
    terminated: spec.terminated,
    supervise: spec.supervise ?? {},
    readOnly: spec.readOnly ?? [],
    idleMs: spec.idleMs,
    place: spec.place ?? 'here',
    version: spec.version ?? 1,
    migrate: spec.migrate,
  } satisfies Record<keyof Behavior | typeof BRAND, unknown>;
  return Object.freeze(definition) as unknown as ActorDefinition<P, A>;
}

function finder(handlers: ReadonlyMap<string, Handler>): Behavior['find'] {
  let lastName = '';
  let last = handlers.get(lastName);
  return (name) => {
    if (name !== lastName) {
      lastName = name;
      last = handlers.get(name);
    }
    return last;
  };
}

function checkSupervision(where: string, supervise: Supervision | undefined): void {
  is.checkOptions(`${where}: supervise`, supervise, SUPERVISION_RULES);
  if (supervise?.backoff === undefined) return;
  const { minMs } = supervise.backoff;
  const maxMs = is.rule(
    'a number of milliseconds no smaller than minMs',
    (value) => is.delay.accepts(value) && (value as number) >= minMs,
  );
  const rules = { minMs: is.delay, maxMs };
  is.checkOptions(`${where}: supervise.backoff`, supervise.backoff, rules, ['minMs', 'maxMs']);
}

export function isBehavior(value: unknown): value is Behavior {
  return typeof value === 'object' && value !== null && BRAND in value;
}

/** Checks what a user passed to `where` as a definition. */
export function behaviorOf(where: string, definition: unknown): Behavior {
  if (isBehavior(definition)) return definition;
  throw new PostlaneError(
    'BAD_DEFINITION',
    `${where}: ${is.show(definition)} is not an actor definition. Pass what defineActor returned.`,
  );
}
