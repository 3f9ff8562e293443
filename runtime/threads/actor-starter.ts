import { queueMicrotask } from '../../mailboxes/timers.ts';
import { Cell } from '../actor/cell.ts';
import type { Behavior } from '../actor/definition.ts';
import { failToStart, startAfter } from '../actor/lifecycle.ts';
import { NEW } from '../actor/phase.ts';
import type { Locator, Route } from '../actor/route.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { Mailbox } from '../mailboxes/mailbox.ts';
import { GcPressure } from '../mailboxes/wait-free/gc-pressure.ts';
import { WaitFreeMailbox } from '../mailboxes/wait-free/mailbox.ts';
import type { Reply } from '../messaging/reply.ts';
import type { ResidentsRuntime } from './actor-registry.ts';
import type { Announcement, SpawnAnnouncement } from './announcements.ts';
import { CrossThreadRoute } from './cross-thread-route.ts';
import { LOADING, loadBehavior } from './load-definition.ts';
import { service } from './rpc.ts';

const STARTED = service<{ id: number; failure: { error: unknown } | undefined }>('started');

export interface BirthsRuntime extends ResidentsRuntime {
  readonly starter: ActorStarter;
}

/** Acts on the broadcast channel: learns of shared mailboxes, and starts the actors meant for this thread. */
export class ActorStarter {
  /** Main thread: the `spawn` calls that wait for a worker, by actor. */
  readonly starting = new Map<number, { thread: number; address: string; spawner: Reply }>();
  /** Each sees every announcement once. */
  readonly listeners: ((announcement: Announcement) => void)[] = [];
  /** Makes the mailbox of an actor that has a `front`. Set by whoever announces such actors. */
  mailboxFor = undefined as unknown as (front: Locator) => Mailbox & { cell: Cell };
  private readonly runtime: ResidentsRuntime;
  private readonly gcPressure = new GcPressure();

  constructor(runtime: ResidentsRuntime) {
    this.runtime = runtime;
    runtime.rpc.provide(STARTED, ({ id, failure }) => {
      const spawner = this.starting.get(id)?.spawner;
      this.starting.delete(id);
      if (failure) spawner?.reject(failure.error);
      else spawner?.resolve(undefined);
    });
  }

  /** Begins to act on the broadcast channel, after the births that came before this thread. */
  listen(earlier: readonly SpawnAnnouncement[]): void {
    const first = earlier.map((spawned): Announcement => ({ type: 'born', spawned }));
    this.runtime.broadcast.listen(first, (announcement) => this.receive(announcement));
  }

  /** May run in the middle of decoding a ref, so it neither decodes nor runs an actor's code. */
  private receive(announcement: Announcement): void {
    const { resolver, registry, thread, broadcast } = this.runtime;
    if (announcement.type === 'gone') {
      const { id, address, reason, withWorker } = announcement;
      resolver.markTombstone(id, address, reason);
      const shared = resolver.sharedMailboxes.get(id);
      resolver.sharedMailboxes.delete(id);
      if (shared) this.gcPressure.dropped(shared);
      const route = resolver.routes.get(id);
      if (withWorker && route instanceof CrossThreadRoute) queueMicrotask(() => route.end(reason));
    } else {
      const { spawned } = announcement;
      const { id } = spawned.locator;
      // An announcement can come twice, and after that of the actor's end.
      if (resolver.tombstones.has(id) || resolver.sharedMailboxes.has(id) || registry.has(id))
        return;
      if (spawned.shared) resolver.sharedMailboxes.set(id, spawned.shared);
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
  createCell(
    { locator, shared, front, parent }: SpawnAnnouncement,
    behavior: Behavior,
    args: unknown,
  ): Cell {
    const { runtime } = this;
    let cell: Cell;
    if (front) {
      const mailbox = this.mailboxFor(front);
      const route = runtime.resolver.resolve(front);
      cell = mailbox.cell = new Cell(locator.id, behavior, args, route, mailbox);
    } else if (shared) {
      const mailbox = new WaitFreeMailbox(runtime, locator.id, shared);
      cell = new Cell(locator.id, behavior, args, runtime.resolver.resolve(locator), mailbox);
      mailbox.onMail = () => cell.wake();
    } else {
      const mailbox = new LocalMailbox(runtime.env, locator.capacity);
      cell = mailbox.cell = new Cell(locator.id, behavior, args, mailbox, mailbox);
    }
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
