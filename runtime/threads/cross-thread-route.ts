import { type Command, Route } from '../actor/route.ts';
import type { Ask } from '../messaging/ask.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { Encoded } from '../messaging/serializer.ts';
import { type EndSource, type Watcher, WatcherSet, watchEnded } from '../messaging/watcher-set.ts';
import type { ThreadLocator } from './announcements.ts';
import { service } from './rpc.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

export const COMMAND = service<{ id: number; command: Command }>('command');
export const WATCH = service<number>('watch');
export const ENDED = service<{ id: number; reason: EndReason }>('ended');

/** A route to an actor that is known by its thread and number. It outlives that thread's deaths. */
export abstract class CrossThreadRoute extends Route implements EndSource {
  readonly runtime: ThreadRuntime;
  readonly locator: ThreadLocator;
  readonly thread: number;
  readonly id: number;
  /** Known only if this thread has watched the actor, or found its mailbox closed. */
  protected endReason: EndReason | undefined = undefined;
  private watchers: WatcherSet | undefined = undefined;
  /** A stop or kill, which is sent again if it may have died with the actor's worker. */
  private lastCommand: Command | undefined = undefined;

  constructor(runtime: ThreadRuntime, locator: ThreadLocator) {
    super(runtime.env);
    this.runtime = runtime;
    this.locator = locator;
    this.thread = locator.thread;
    this.id = locator.id;
  }

  get address(): string {
    return this.locator.address;
  }

  override get isGone(): boolean {
    return this.endReason !== undefined || this.runtime.resolver.tombstones.has(this.id);
  }

  locate(): ThreadLocator {
    return this.locator;
  }

  command(command: Command): void {
    const { rpc, serializer } = this.runtime;
    if (this.endReason !== undefined) return;
    if (!('error' in command)) this.lastCommand = command;
    const portable =
      'error' in command ? { ...command, error: serializer.portable(command.error) } : command;
    rpc.notify(this.thread, COMMAND, { id: this.id, command: portable });
  }

  watch(watcher: Watcher): () => void {
    if (this.env.shutdownGate.isShut) this.endReason ??= 'stopped';
    if (this.endReason !== undefined) return watchEnded(watcher, this.endReason);
    this.watchers ??= new WatcherSet(this);
    return this.watchers.watch(watcher);
  }

  subscribe(): void {
    this.runtime.resolver.watched.add(this);
    this.runtime.rpc.notify(this.thread, WATCH, this.id);
  }

  unsubscribe(): void {
    this.runtime.resolver.watched.delete(this);
  }

  /** The actor is gone. */
  end(reason: EndReason): void {
    this.endReason ??= reason;
    this.unsubscribe();
    this.admit();
    this.watchers?.fire(this.endReason);
  }

  /** Tells the successor of the actor's worker what its predecessor had been told. */
  rewatch(): void {
    this.subscribe();
    this.repeatCommand();
  }

  protected repeatCommand(): void {
    if (this.lastCommand) this.command(this.lastCommand);
  }

  override forget(ask: Ask): void {
    const { asks, abandoned } = this.runtime.channels;
    if (ask.ticket !== 0 && asks.take(ask.ticket)) abandoned.add(ask.ticket, ask);
  }

  protected hold(name: string, payload: unknown): Encoded {
    return this.runtime.serializer.encode(name, payload, 'payload');
  }

  protected ticketFor(ask: Ask | undefined): number {
    return ask === undefined ? 0 : this.runtime.channels.nextTicket();
  }

  protected awaitReply(ask: Ask, ticket: number): void {
    ask.ticket = ticket;
    this.runtime.channels.asks.add(ticket, ask);
    this.runtime.poller.expectAnswer();
  }

  protected deadLetter(name: string, payload: unknown, ask: Ask | undefined): true {
    this.env.deadLetter(this.address, name, payload, ask);
    return true;
  }

  protected deadLetterHeld({ value }: Encoded, name: string, ask: Ask | undefined): true {
    return this.deadLetter(name, this.runtime.serializer.decoder.decode(value), ask);
  }
}
