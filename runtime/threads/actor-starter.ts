import { queueMicrotask } from '../../mailboxes/timers.ts';
import { Cell } from '../actor/cell.ts';
import { type Behavior, behaviorOf, defineActor } from '../actor/definition.ts';
import { failToStart, startAfter } from '../actor/lifecycle.ts';
import { NEW } from '../actor/phase.ts';
import type { Locator, Route } from '../actor/route.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { Mailbox, Reply } from '../mailboxes/mailbox.ts';
import { Reclaimer } from '../mailboxes/wait-free/gc-pressure.ts';
import { WaitFreeMailbox } from '../mailboxes/wait-free/mailbox.ts';
import type { ResidentsSite } from './actor-registry.ts';
import type { Birth, Notice } from './announcements.ts';
import { RemoteRoute } from './cross-thread-route.ts';
import { loadBehavior } from './load-definition.ts';
import { service } from './rpc.ts';

const STARTED = service<{ id: number; failure: { error: unknown } | undefined }>('started');

/** Stands in for a definition while its module loads. */
const LOADING = behaviorOf('', defineActor({ name: 'Loading', on: {} }));

export interface BirthsSite extends ResidentsSite {
  readonly births: Births;
}

/** Acts on the bulletin: learns of shared mailboxes, and starts the actors meant for this thread. */
export class Births {
  /** Main thread: the `spawn` calls that wait for a worker, by actor. */
  readonly starting = new Map<number, { thread: number; address: string; spawner: Reply }>();
  /** Each sees every notice once. */
  readonly listeners: ((notice: Notice) => void)[] = [];
  /** Makes the mailbox of an actor that has a `front`. Set by whoever announces such actors. */
  mailboxFor = undefined as unknown as (front: Locator) => Mailbox & { cell: Cell };
  private readonly site: ResidentsSite;
  private readonly reclaimer = new Reclaimer();

  constructor(site: ResidentsSite) {
    this.site = site;
    site.services.provide(STARTED, ({ id, failure }) => {
      const spawner = this.starting.get(id)?.spawner;
      this.starting.delete(id);
      if (failure) spawner?.reject(failure.error);
      else spawner?.resolve(undefined);
    });
  }

  /** Begins to act on the bulletin, after the births that came before this thread. */
  listen(earlier: readonly Birth[]): void {
    const first = earlier.map((birth): Notice => ({ type: 'born', birth }));
    this.site.bulletin.listen(first, (notice) => this.hear(notice));
  }

  /** May run in the middle of decoding a ref, so it neither decodes nor runs an actor's code. */
  private hear(notice: Notice): void {
    const { directory, residents, thread, bulletin } = this.site;
    if (notice.type === 'gone') {
      const { id, address, reason, withWorker } = notice;
      directory.markGrave(id, address, reason);
      const shared = directory.sharedMailboxes.get(id);
      directory.sharedMailboxes.delete(id);
      if (shared) this.reclaimer.dropped(shared);
      const route = directory.routes.get(id);
      if (withWorker && route instanceof RemoteRoute) queueMicrotask(() => route.end(reason));
    } else {
      const { birth } = notice;
      const { id } = birth.locator;
      // A notice can come twice, and after that of the actor's end.
      if (directory.graves.has(id) || directory.sharedMailboxes.has(id) || residents.has(id))
        return;
      if (birth.shared) directory.sharedMailboxes.set(id, birth.shared);
      if (birth.locator.thread === thread && birth.recipe) {
        // The spawner's post may not have reached every thread yet. This one has, once it returns,
        // and so before the actor can pass its own ref to anyone.
        if (birth.shared && birth.restartAfterMs === undefined) bulletin.post(notice);
        this.load(this.settle(birth, LOADING, undefined), birth, birth.recipe);
      }
    }
    for (const listener of this.listeners) listener(notice);
  }

  /** Makes the cell and mailbox of an announced actor. */
  settle({ locator, shared, front, parent }: Birth, behavior: Behavior, args: unknown): Cell {
    const { site } = this;
    let cell: Cell;
    if (front) {
      const mailbox = this.mailboxFor(front);
      const route = site.directory.resolve(front);
      cell = mailbox.cell = new Cell(locator.id, behavior, args, route, mailbox);
    } else if (shared) {
      const mailbox = new WaitFreeMailbox(site, locator.id, shared);
      cell = new Cell(locator.id, behavior, args, site.directory.resolve(locator), mailbox);
      mailbox.onMail = () => cell.wake();
    } else {
      const mailbox = new LocalMailbox(site.stage, locator.capacity);
      cell = mailbox.cell = new Cell(locator.id, behavior, args, mailbox, mailbox);
    }
    site.residents.admit(cell, locator, true);
    this.enrol(cell, locator.address, parent && site.directory.resolve(parent.locator));
    return cell;
  }

  /** Lists a new cell under its parent or as a root, and has it start. */
  enrol(cell: Cell, label: string | undefined, parent: Route | undefined): void {
    cell.label = label;
    cell.parent = parent;
    if (parent === undefined) cell.family = this.site.roots.add(cell.route);
    cell.launch();
  }

  private async load(
    cell: Cell,
    { parent, restartAfterMs }: Birth,
    recipe: NonNullable<Birth['recipe']>,
  ): Promise<void> {
    const { services, values } = this.site;
    const { id } = cell;
    cell.hold();
    if (restartAfterMs !== undefined) cell.context = cell.createContext();
    else if (parent === undefined) {
      cell.awaited = {
        resolve: () => services.notify(0, STARTED, { id, failure: undefined }),
        reject: (error) =>
          services.notify(0, STARTED, { id, failure: { error: values.portable(error) } }),
      };
    }
    try {
      const behavior = await loadBehavior(recipe);
      if (cell.phase !== NEW) return;
      cell.behavior = behavior;
      cell.args = values.decoder.decode(recipe.args);
      startAfter(cell, restartAfterMs ?? 0);
    } catch (error) {
      // Node remembers a failed import, so another try on this thread would fail too.
      if (cell.phase === NEW) failToStart(cell, error, true);
    }
  }
}
