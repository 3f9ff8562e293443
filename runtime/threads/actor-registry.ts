import type { Cell } from '../actor/cell.ts';
import { STOPPED } from '../actor/phase.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { ThreadLocator } from './announcements.ts';
import { COMMAND, ENDED, RemoteRoute, WATCH } from './cross-thread-route.ts';
import type { Account } from './inbound-credit.ts';
import type { DirectorySite } from './ref-resolver.ts';

/** An actor on this thread that other threads can name. */
export interface Resident {
  readonly cell: Cell;
  readonly locator: ThreadLocator;
  /** By sending thread. */
  readonly accounts: (Account | undefined)[];
  /** The threads that watch it. */
  readonly observers: Set<number>;
}

export interface ResidentsSite extends DirectorySite {
  readonly residents: Residents;
}

/** This thread's actors by number. An actor is listed only once its ref has left the thread. */
export class Residents {
  /** Actors here that have a mailbox of another kind, and are reached only through that. */
  readonly lodgers = new Set<Cell>();
  private readonly site: DirectorySite;
  private readonly residents = new Map<number, Resident>();

  constructor(site: DirectorySite) {
    const { services, directory } = site;
    this.site = site;
    services.provide(COMMAND, ({ id, command }) => this.find(id)?.cell.command(command));
    services.provide(WATCH, (id, from) => {
      if (this.find(id)?.observers.add(from)) return;
      services.notify(from, ENDED, { id, reason: directory.graves.get(id)?.reason ?? 'stopped' });
    });
    services.provide(ENDED, ({ id, reason }) => {
      const route = directory.routes.get(id);
      // A worker's successor does not know why an actor ended before its time.
      if (route instanceof RemoteRoute) route.end(directory.graves.get(id)?.reason ?? reason);
    });
  }

  get all(): ReadonlyMap<number, Resident> {
    return this.residents;
  }

  has(id: number): boolean {
    return this.residents.has(id);
  }

  /** A message can overtake the notice of its actor's birth, so a miss reads the bulletin. */
  find(id: number): Resident | undefined {
    if (!this.has(id) && !this.site.directory.graves.has(id)) this.site.bulletin.catchUp();
    return this.residents.get(id);
  }

  addressOf(id: number): string {
    return this.find(id)?.cell.address ?? this.site.directory.graves.get(id)?.address ?? `#${id}`;
  }

  /** The locator of an `inMemory` actor, which is listed if it was not. */
  publish(cell: Cell, capacity: number): ThreadLocator {
    const { id, address } = cell;
    const known = this.residents.get(id);
    if (known) return known.locator;
    const { home, thread } = this.site;
    const locator: ThreadLocator = { kind: 'inMemory', address, home, thread, id, capacity };
    if (cell.phase === STOPPED) {
      this.site.directory.markGrave(id, address, cell.extras?.endReason ?? 'stopped');
    } else this.admit(cell, locator, false);
    return locator;
  }

  admit(cell: Cell, locator: ThreadLocator, wasAnnounced: boolean): void {
    const resident: Resident = { cell, locator, accounts: [], observers: new Set() };
    this.residents.set(cell.id, resident);
    this.site.directory.routes.set(cell.id, cell.route);
    cell.watch((reason) => this.release(resident, reason, wasAnnounced));
  }

  private release(
    { locator, observers }: Resident,
    reason: EndReason,
    wasAnnounced: boolean,
  ): void {
    const { directory, bulletin, services } = this.site;
    const { id, address } = locator;
    this.residents.delete(id);
    if (wasAnnounced) bulletin.post({ type: 'gone', id, address, reason, withWorker: false });
    else directory.markGrave(id, address, reason);
    for (const thread of observers) services.notify(thread, ENDED, { id, reason });
  }
}
