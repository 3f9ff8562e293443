import type { SpawnOptions } from '../actor/definition.ts';
import type { Route } from '../actor/route.ts';
import { nameTaken, type Spawner } from '../threads/spawner.ts';

/** The actors that the system itself has spawned, and the names that `lookup` finds them by. */
export class NameRegistry {
  private readonly spawner: Spawner;
  /** By address. A name is taken from the moment `spawn` is called. */
  private readonly named = new Map<string, Promise<Route>>();

  constructor(spawner: Spawner) {
    this.spawner = spawner;
  }

  /** Resolves once the actor has started. */
  spawn(definition: unknown, options: SpawnOptions<unknown> | undefined): Promise<Route> {
    const { spawner, named } = this;
    let route: Route;
    let label: string | undefined;
    const started = new Promise<Route>((resolve, reject) => {
      const request = spawner.request(definition, options, undefined, {
        // A stored actor that is running answers before `spawn` has returned its route.
        resolve: () => resolve(route ?? Promise.resolve().then(() => route)),
        reject,
      });
      const name = request.mailbox.kind === 'recoverable' ? undefined : request.label;
      if (name !== undefined && named.has(name)) throw nameTaken(name);
      route = spawner.spawn(request);
      label = name;
    });
    if (label !== undefined) {
      const address = label;
      const free = (): unknown => named.get(address) === started && named.delete(address);
      named.set(address, started);
      started.then((actor) => actor.watch(free), free);
    }
    return started;
  }

  async lookup(address: string): Promise<Route | undefined> {
    return this.named.get(address)?.catch(() => undefined);
  }
}
