import type { Behavior, SpawnOptions } from '../actor/definition.ts';
import type { Route } from '../actor/route.ts';
import type { Site } from '../placement/site.ts';
import type { Workers } from '../placement/workers.ts';
import type { Recovery } from '../recovery/recovery.ts';
import type { Names } from './names.ts';
import type { Reporter } from './reporter.ts';

/** Something optional that lives on the main thread beside the actors: a store, a node. */
export interface Part {
  /** Finds a named actor that the part keeps, rather than a thread. */
  lookup?(behavior: Behavior, name: string): Promise<Route | undefined>;
  /** Shutdown has begun: take no new work from outside. */
  drain?(): void;
  /** False while it has work that shutdown should wait for. */
  isIdle?(): boolean;
  /** The threads' own actors have stopped, and the workers still run. The deadline may cut it short. */
  stop?(): Promise<void>;
  /** The addresses of its actors that have not stopped. */
  unfinished?(): string[];
  /** The workers have exited. Lets go of everything, waiting at most `timeoutMs` for other nodes. */
  close(timeoutMs: number): Promise<void>;
}

/** A node with which this one has a session. */
export interface PeerStats {
  readonly node: string;
  /** False while the link is being dialled, or dialled again. */
  readonly connected: boolean;
  /** Sent to it, and not yet acknowledged. */
  readonly bufferedBytes: number;
}

/** What a system with the `node` option does with other nodes. */
export interface Neighbours {
  readonly url: string | undefined;
  peers(): PeerStats[];
  connect(url: string, options: { readonly timeoutMs?: number } | undefined): Promise<string>;
  /** Starts an actor wherever `options` place it. */
  spawn(definition: unknown, options: SpawnOptions<unknown> | undefined): Promise<Route>;
  lookupOn(behavior: Behavior, name: string, node: string): Promise<Route | undefined>;
}

/** What `shutdown` resolves to. */
export interface ShutdownReport {
  /** The addresses of the actors that had not stopped by the deadline, and were ended. */
  readonly unfinished: readonly string[];
}

/** The main thread's share of a system. */
export interface Core {
  readonly site: Site;
  readonly workers: Workers;
  readonly names: Names;
  readonly reporter: Reporter;
  /** The definitions of the `actors` option, by name. */
  readonly listed: ReadonlyMap<string, Behavior>;
  /** In the order they were opened. */
  readonly parts: Part[];
  neighbours?: Neighbours;
  recovery?: Recovery;
  /** Set once the system has begun to end. */
  ending?: Promise<ShutdownReport>;
}

/** The actor of this node that was spawned with `name`. */
export async function lookUp(
  { names, parts }: Core,
  behavior: Behavior,
  name: string,
): Promise<Route | undefined> {
  let route = await names.lookup(`${behavior.name}/${name}`);
  for (const part of parts) route ??= await part.lookup?.(behavior, name);
  return route;
}
