import { queueMicrotask } from '../../mailboxes/timers.ts';
import { Cell } from '../actor/cell.ts';
import type { Behavior } from '../actor/definition.ts';
import { failToStart, startAfter } from '../actor/lifecycle.ts';
import { NEW } from '../actor/phase.ts';
import type { Route } from '../actor/route.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Announcement, SpawnAnnouncement } from './announcements.ts';
import { CrossThreadRoute } from './cross-thread-route.ts';
import { LOADING, loadBehavior } from './load-definition.ts';
import { service } from './rpc.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

const STARTED = service<{ id: number; failure: { error: unknown } | undefined }>('started');

/** Acts on the broadcast channel: tells each kind of its actors, and starts those meant for this thread. */
export class ActorStarter {
  /** Main thread: the `spawn` calls that wait for a worker, by actor. */
  readonly starting = new Map<number, { thread: number; address: string; spawner: Reply }>();
  /** Each sees every announcement once. */
  readonly listeners: ((announcement: Announcement) => void)[] = [];
  private readonly runtime: ThreadRuntime;

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
    runtime.rpc.provide(STARTED, ({ id, failure }) => {
      const spawner = this.starting.get(id)?.spawner;
      this.starting.delete(id);
      if (failure) spawner?.reject(failure.error);
      else spawner?.resolve(undefined);
    });
  }

  /** Begins to act on the broadcast channel, after the announcements that came before this thread. */
  listen(earlier: readonly SpawnAnnouncement[]): void {
    const first = earlier.map((spawned): Announcement => ({ type: 'spawned', spawned }));
    this.runtime.broadcast.listen(first, (announcement) => this.receive(announcement));
  }

  /** May run in the middle of decoding a ref, so it neither decodes nor runs an actor's code. */
  private receive(announcement: Announcement): void {
    const { resolver, registry, thread, broadcast, kinds } = this.runtime;
    if (announcement.type === 'gone') {
      const { id, address, reason, withWorker } = announcement;
      resolver.markTombstone(id, address, reason);
      for (const kind of kinds.values()) kind.onEnd?.(id);
      const route = resolver.routes.get(id);
      if (withWorker && route instanceof CrossThreadRoute) queueMicrotask(() => route.end(reason));
    } else {
      const { spawned } = announcement;
      const { id } = spawned.locator;
      // An announcement can come twice, and after that of the actor's end.
      if (resolver.tombstones.has(id) || registry.has(id)) return;
      if (this.runtime.kindOf(spawned).onSpawn?.(spawned) === false) return;
      if (spawned.locator.thread === thread && spawned.recipe) {
        // The spawner's post may not have reached every thread yet. This one has, once it returns,
        // and so before the actor can pass its own ref to anyone.
        if (spawned.shared && spawned.restartAfterMs === undefined) broadcast.post(announcement);
        this.load(this.createCell(spawned, LOADING, undefined), spawned, spawned.recipe);
      }
    }
    for (const listener of this.listeners) listener(announcement);
  }

  /** Makes the cell and mailbox of an announced actor. */
  createCell(spawned: SpawnAnnouncement, behavior: Behavior, args: unknown): Cell {
    const { runtime } = this;
    const { locator, parent } = spawned;
    const kind = runtime.kindOf(spawned);
    const cell = kind.open?.(
      spawned,
      (route, mailbox) => new Cell(locator.id, behavior, args, route, mailbox),
    );
    if (cell === undefined)
      throw new TypeError(`The kind ${kind.name} announces actors but cannot open them`);
    runtime.registry.admit(cell, locator, true);
    this.register(cell, locator.address, parent && runtime.resolver.resolve(parent.locator));
    return cell;
  }

  /** Lists a new cell under its parent or as a root, and has it start. */
  register(cell: Cell, label: string | undefined, parent: Route | undefined): void {
    cell.label = label;
    cell.parent = parent;
    if (parent === undefined) cell.siblings = this.runtime.roots.add(cell.route);
    cell.launch();
  }

  private async load(
    cell: Cell,
    { parent, restartAfterMs }: SpawnAnnouncement,
    recipe: NonNullable<SpawnAnnouncement['recipe']>,
  ): Promise<void> {
    const { rpc, serializer } = this.runtime;
    const { id } = cell;
    cell.hold();
    if (restartAfterMs !== undefined) cell.context = cell.createContext();
    else if (parent === undefined) {
      cell.awaited = {
        resolve: () => rpc.notify(0, STARTED, { id, failure: undefined }),
        reject: (error) =>
          rpc.notify(0, STARTED, { id, failure: { error: serializer.portable(error) } }),
      };
    }
    try {
      const behavior = await loadBehavior(recipe);
      if (cell.phase !== NEW) return;
      cell.behavior = behavior;
      cell.args = serializer.decoder.decode(recipe.args);
      startAfter(cell, restartAfterMs ?? 0);
    } catch (error) {
      // Node remembers a failed import, so another try on this thread would fail too.
      if (cell.phase === NEW) failToStart(cell, error, true);
    }
  }
}
