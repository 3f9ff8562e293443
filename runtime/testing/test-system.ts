import { PostlaneError } from '../../mailboxes/errors.ts';
import { counterpart } from '../../mailboxes/package-copies.ts';
import { yieldToLoop } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import { type ActorDefinition, behaviorOf } from '../actor/definition.ts';
import { inMemory } from '../mailboxes/specs.ts';
import { quote } from '../messaging/quote.ts';
import { createPool, type Pool, type PoolArguments } from '../patterns/pool.ts';
import { openState } from '../system/create.ts';
import type { SystemOptions } from '../system/options.ts';
import { ActorSystem, type System } from '../system/system.ts';
import type { ShutdownReport, SystemState } from '../system/system-state.ts';
import { sourceOf } from '../threads/load-definition.ts';
import type { SpawnRequest } from '../threads/spawner.ts';
import { type ManualClock, Timeline } from './manual-clock.ts';
import { CrashableStore, type MemoryStore } from './memory-store.ts';
import { SeededScheduler } from './seeded-scheduler.ts';

/** Options of `createTestSystem`. */
export interface TestSystemOptions extends Pick<SystemOptions, 'actors' | 'logger'> {
  /** Decides the order in which actors take their turns. Default 1. */
  readonly seed?: number | undefined;
  /** Default: the clock that `store` was last used with, or a new one. */
  readonly clock?: ManualClock | undefined;
  readonly store?: MemoryStore | undefined;
  /** How many workers to pretend there are, which is a pool's default size. Default 2. */
  readonly workers?: number | undefined;
  /** Default true, as for actors on different threads. */
  readonly copyMessages?: boolean | undefined;
}

/** A system on one thread, with a manual clock and a seeded order of turns. */
export interface TestSystem extends System {
  readonly seed: number;
  readonly clock: ManualClock;
  /**
   * Resolves once no actor can go on unless time passes or something comes from outside, and all
   * that was stored is committed. It does not wait for a handler's own I/O.
   */
  settle(): Promise<void>;
}

const RULES: Record<keyof TestSystemOptions, is.Rule> = {
  seed: is.rule('a whole number', Number.isSafeInteger),
  clock: is.rule('what manualClock() returned', (value) => value instanceof Timeline),
  store: is.rule('what memoryStore() returned', (value) => value instanceof CrashableStore),
  workers: is.integer(0),
  copyMessages: is.flag,
  actors: is.anything,
  logger: is.anything,
};

const MAX_TURNS_TO_SETTLE = 1_000_000;
/** Short, because an actor that waits for the manual clock would use all of it. */
const SHUTDOWN_MS = 1_000;

/** Stored timers and ids are dated, so a store's time must go on from where it was. */
const clocks = new WeakMap<MemoryStore, ManualClock>();

/**
 * Starts a system whose runs repeat exactly. It starts no thread: an actor that is placed on a
 * worker runs here, and a `waitFree` mailbox is an `inMemory` one.
 */
export async function createTestSystem(options: TestSystemOptions = {}): Promise<TestSystem> {
  const other = counterpart(createTestSystem, 'postlane/testing', options?.store ?? options?.clock);
  if (other) return other(options);
  is.checkOptions('createTestSystem', options, RULES);
  const { seed = 1, workers = 2, copyMessages = true, actors, logger, store } = options;
  const clock = (options.clock ?? (store && clocks.get(store)) ?? new Timeline()) as Timeline;
  const scheduler = new SeededScheduler(seed);
  const settings = { actors, logger, store, copyMessages, workers: 0 };
  const state = await openState(settings, clock, scheduler);
  if (store) clocks.set(store, clock);
  // Left alone, an ask's deadline would reach the clock at a moment that real time decides.
  scheduler.beforeTurn = state.runtime.env.askTimeouts.arm;
  state.runtime.spawner.redirect = (request) => placeHere(request, workers);
  const settler = (): Promise<void> => settle(state);
  clock.settlers.add(settler);
  state.subsystems.push({ close: async () => void clock.settlers.delete(settler) });
  return new SteppedSystem(state, seed, clock, workers);
}

class SteppedSystem extends ActorSystem implements TestSystem {
  readonly seed: number;
  readonly clock: Timeline;
  readonly #workers: number;

  constructor(state: SystemState, seed: number, clock: Timeline, workers: number) {
    super(state);
    this.seed = seed;
    this.clock = clock;
    this.#workers = workers;
  }

  settle(): Promise<void> {
    return this.clock.advance(0);
  }

  override async pool<P, A>(
    definition: ActorDefinition<P, A>,
    ...[options]: PoolArguments<P, A>
  ): Promise<Pool<P>> {
    behaviorOf('pool', definition);
    return createPool(definition, options, {
      workers: this.#workers,
      clock: this.clock,
      lookup: (name) => this.lookup(definition as ActorDefinition<P>, name),
      spawn: (member, placed) => this.spawn(member, ...([placed] as never)),
    });
  }

  override async shutdown(options?: {
    readonly timeoutMs?: number | undefined;
  }): Promise<ShutdownReport> {
    is.checkOptions('shutdown', options, { timeoutMs: is.timeout });
    return super.shutdown({ ...options, timeoutMs: options?.timeoutMs ?? SHUTDOWN_MS });
  }
}

/** Refuses what a real worker would refuse, and places the actor on this thread instead. */
function placeHere(request: SpawnRequest, workers: number): SpawnRequest {
  const { place, behavior } = request;
  const mailbox = request.mailbox.kind === 'waitFree' ? inMemory() : request.mailbox;
  if (place !== 'here') {
    const worker = typeof place === 'object' && 'worker' in place ? place.worker : 0;
    if (worker >= workers) {
      const text = `spawn: ${quote(behavior.name)} asks for worker ${worker}, which this system lacks. Give createTestSystem \`workers: ${worker + 1}\` or more.`;
      throw new PostlaneError('BAD_OPTION', text);
    }
    sourceOf(behavior);
  }
  return { ...request, place: 'here', mailbox };
}

async function settle({ runtime, persistence }: SystemState): Promise<void> {
  const { scheduler, askTimeouts } = runtime.env;
  const isWriting = (): boolean => {
    const writer = persistence?.coordinator.context.writer;
    return writer !== undefined && !writer.failure && writer.written > writer.durable;
  };
  const limit = scheduler.turns + MAX_TURNS_TO_SETTLE;
  do {
    await yieldToLoop();
    if (scheduler.turns < limit) continue;
    const text = `The actors have taken ${MAX_TURNS_TO_SETTLE} turns and not settled. Look for messages that go round in a circle.`;
    throw new PostlaneError('NOT_ALLOWED', text);
  } while (!scheduler.isIdle || isWriting());
  askTimeouts.arm();
}
