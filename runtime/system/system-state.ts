import type { Behavior, SpawnOptions } from '../actor/definition.ts';
import type { Route } from '../actor/route.ts';
import type { Persistence } from '../persistence/persistence.ts';
import type { PeerStats } from '../telemetry/stats-types.ts';
import type { WaitGraph } from '../threads/wait-graph.ts';
import type { EventReporter } from './event-reporter.ts';
import type { NameRegistry } from './name-registry.ts';
import type { SubsystemHost } from './subsystem.ts';

/** What a system with the `node` option does with other nodes. */
export interface Remoting {
  readonly url: string | undefined;
  /** Each is called with the name of a node whose link has come up. */
  readonly onUp: Set<(node: string) => void>;
  peers(): PeerStats[];
  /** Who waits for whom on the nodes that this one is joined to. */
  peerWaits(): Promise<WaitGraph[]>;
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
export interface SystemState extends SubsystemHost {
  readonly names: NameRegistry;
  readonly reporter: EventReporter;
  remoting?: Remoting;
  persistence?: Persistence;
  /** Set once the system has begun to end. */
  ending?: Promise<ShutdownReport>;
}

/** The actor of this node that was spawned with `name`. */
export async function lookUp(
  { names, subsystems }: SystemState,
  behavior: Behavior,
  name: string,
): Promise<Route | undefined> {
  let route = await names.lookup(`${behavior.name}/${name}`);
  for (const part of subsystems) route ??= await part.lookup?.(behavior, name);
  return route;
}
