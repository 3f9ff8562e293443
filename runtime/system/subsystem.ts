import type { Behavior } from '../actor/definition.ts';
import type { Route } from '../actor/route.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import type { Workers } from '../threads/workers.ts';

/** Something optional that lives on the main thread beside the actors: a store, a node. */
export interface Subsystem {
  /** Finds a named actor that the part keeps, rather than a thread. */
  lookup?(behavior: Behavior, name: string): Promise<Route | undefined>;
  /** Shutdown has begun: take no new work from outside. */
  drain?(): void;
  /** False while it has work that shutdown should wait for. */
  isIdle?(): boolean;
  /** Runs its idle actors' `stopped` hooks, while other actors can still take what those send. */
  unloadHooked?(): Promise<void>;
  /** The threads' own actors have stopped, and the workers still run. The deadline may cut it short. */
  stop?(): Promise<void>;
  /** The addresses of its actors that have not stopped. */
  unfinished?(): string[];
  /** The workers have exited. Lets go of everything, waiting at most `timeoutMs` for other nodes. */
  close(timeoutMs: number): Promise<void>;
}

/** What a part is built on. */
export interface SubsystemHost {
  readonly runtime: ThreadRuntime;
  readonly workers: Workers;
  /** The definitions of the `actors` option, by name. */
  readonly listed: ReadonlyMap<string, Behavior>;
  /** In the order they were opened. */
  readonly subsystems: Subsystem[];
}
