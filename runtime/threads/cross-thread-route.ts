import { queueMicrotask } from '../../mailboxes/timers.ts';
import type { Watcher } from '../actor/events.ts';
import { type Command, Route } from '../actor/route.ts';
import type { Ask } from '../messaging/ask.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { Encoded } from '../messaging/serializer.ts';
import type { ThreadLocator } from './announcements.ts';
import { service } from './rpc.ts';
import type { SiteBase } from './thread-runtime-base.ts';

export const COMMAND = service<{ id: number; command: Command }>('command');
export const WATCH = service<number>('watch');
export const ENDED = service<{ id: number; reason: EndReason }>('ended');

export interface RouteSite extends SiteBase {
  readonly directory: {
    readonly graves: ReadonlyMap<number, unknown>;
    readonly watched: Set<RemoteRoute>;
  };
}

/** A route to an actor that is known by its thread and number. It outlives that thread's deaths. */
export abstract class RemoteRoute extends Route {
  readonly site: RouteSite;
  readonly locator: ThreadLocator;
  readonly thread: number;
  readonly id: number;
  /** Known only if this thread has watched the actor, or found its mailbox closed. */
  protected endReason: EndReason | undefined = undefined;
  private watchers: Set<Watcher> | undefined = undefined;
  /** A stop or kill, which is sent again if it may have died with the actor's worker. */
  private lastWish: Command | undefined = undefined;

  constructor(site: RouteSite, locator: ThreadLocator) {
    super(site.stage);
    this.site = site;
    this.locator = locator;
    this.thread = locator.thread;
    this.id = locator.id;
  }

  get address(): string {
    return this.locator.address;
  }

  override get isGone(): boolean {
    return this.endReason !== undefined || this.site.directory.graves.has(this.id);
  }

  locate(): ThreadLocator {
    return this.locator;
  }

  command(command: Command): void {
    const { services, values } = this.site;
    if (this.endReason !== undefined) return;
    if (!('error' in command)) this.lastWish = command;
    const portable =
      'error' in command ? { ...command, error: values.portable(command.error) } : command;
    services.notify(this.thread, COMMAND, { id: this.id, command: portable });
  }

  watch(watcher: Watcher): () => void {
    if (this.stage.door.isShut) this.endReason ??= 'stopped';
    const { endReason, site } = this;
    this.watchers ??= new Set();
    const watchers = this.watchers.add(watcher);
    if (endReason !== undefined) queueMicrotask(() => this.end(endReason));
    else if (watchers.size === 1) {
      site.directory.watched.add(this);
      site.services.notify(this.thread, WATCH, this.id);
    }
    return () => {
      if (watchers.delete(watcher) && watchers.size === 0) site.directory.watched.delete(this);
    };
  }

  /** The actor is gone. */
  end(reason: EndReason): void {
    this.endReason ??= reason;
    this.site.directory.watched.delete(this);
    this.admit();
    for (const watcher of this.watchers ?? []) {
      this.watchers?.delete(watcher);
      watcher(this.endReason);
    }
  }

  /** Tells the successor of the actor's worker what its predecessor had been told. */
  rewatch(): void {
    this.site.services.notify(this.thread, WATCH, this.id);
    if (this.lastWish) this.command(this.lastWish);
  }

  override forget(ask: Ask): void {
    if (ask.ticket !== 0) this.site.peers.asks.delete(ask);
  }

  protected hold(name: string, payload: unknown): Encoded {
    return this.site.values.encode(name, payload, 'payload');
  }

  protected ticketFor(ask: Ask | undefined): number {
    return ask === undefined ? 0 : this.site.peers.nextTicket();
  }

  protected awaitReply(ask: Ask, ticket: number): void {
    this.site.peers.asks.add(ask, ticket);
    this.site.pump.expectAnswer();
  }

  protected bury(name: string, payload: unknown, ask: Ask | undefined): true {
    this.stage.bury(this.address, name, payload, ask);
    return true;
  }

  protected buryHeld({ value }: Encoded, name: string, ask: Ask | undefined): true {
    return this.bury(name, this.site.values.decoder.decode(value), ask);
  }
}
