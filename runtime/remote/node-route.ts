import { MailboxFullError, type PostlaneError } from '../../mailboxes/errors.ts';
import { memoryOf } from '../../mailboxes/memory.ts';
import { type Command, Route } from '../actor/route.ts';
import type { Ask } from '../messaging/ask.ts';
import { CreditWindow } from '../messaging/credit.ts';
import { quote } from '../messaging/quote.ts';
import type { CallOptions, EndReason, MessageId, Outcome } from '../messaging/ref-types.ts';
import type { Encoded } from '../messaging/serializer.ts';
import { type EndSource, type Watcher, WatcherSet, watchEnded } from '../messaging/watcher-set.ts';
import {
  type Destination,
  type OutboundSession,
  rejectWaiting,
  type SessionEnd,
} from './outbound-session.ts';
import type { RemoteRefProvider } from './ref-provider.ts';
import { type RemoteLocator, windowOf } from './ref-serializer.ts';
import { DELETE, OUTCOME } from './rpc.ts';
import * as record from './wire-format.ts';

/** The route to an actor on another node: a channel over the link, on credit. It outlives sessions. */
export class NodeRoute extends Route implements EndSource {
  readonly node: string;
  /** Replaced once, when a child's node has said where it is. */
  locator: RemoteLocator;
  protected readonly refProvider: RemoteRefProvider;
  private readonly window: CreditWindow;
  private outbound: OutboundSession | undefined = undefined;
  private channel = 0;
  /** Known only if this thread has watched the actor. */
  private endReason: EndReason | undefined = undefined;
  private watchers: WatcherSet | undefined = undefined;

  constructor(refProvider: RemoteRefProvider, node: string, locator: RemoteLocator) {
    super(refProvider.runtime.env);
    this.refProvider = refProvider;
    this.node = node;
    this.locator = locator;
    this.window = new CreditWindow(windowOf(locator), record.MAX_OUTSTANDING_BYTES);
  }

  get address(): string {
    return this.locator.address;
  }

  get load(): number {
    return this.window.count;
  }

  override get isGone(): boolean {
    return this.endReason !== undefined;
  }

  locate(): RemoteLocator {
    return this.locator;
  }

  command(command: Command): void {
    if (this.endReason !== undefined) return;
    const { serializer } = this.refProvider;
    const portable =
      'error' in command ? { ...command, error: serializer.portable(command.error) } : command;
    this.openChannel().write(record.COMMAND, this.channel, 0, undefined, portable, 'command');
  }

  watch(watcher: Watcher): () => void {
    if (this.endReason !== undefined) return watchEnded(watcher, this.endReason);
    this.watchers ??= new WatcherSet(this);
    return this.watchers.watch(watcher);
  }

  /** There is no undoing it on the wire. A node takes a repeated request as one. */
  subscribe(): void {
    const { wire, senderId } = this.openChannel();
    record.writeBare(wire, record.WATCH, senderId, this.channel);
  }

  credit(count: number, bytes: number): void {
    if (!this.window.covers(count, bytes)) {
      throw record.protocolError('Credit came for more than was sent');
    }
    this.window.release(count, bytes);
    this.admit();
  }

  end(reason: EndReason): void {
    if (reason !== 'unreachable' && !this.canReturn) this.endReason ??= reason;
    this.admit();
    this.watchers?.fire(reason);
  }

  sessionEnded(sessionEnd: SessionEnd): void {
    const { node, address, load: count } = this;
    this.outbound = undefined;
    this.window.reset();
    // What was acknowledged before this node left is in the other's care.
    if (count > 0 && (sessionEnd.reason !== 'closed' || sessionEnd.unacknowledged > 0)) {
      const { delivery } = sessionEnd;
      this.env.hooks.report({ type: 'unconfirmed', address, node, count, delivery });
    }
    rejectWaiting(this, sessionEnd);
    this.end(this.endReason ?? 'unreachable');
  }

  /** Lets go of the outbound session, if it has nothing going on there, and says whether it did. */
  closeIfIdle(): boolean {
    if (this.window.count > 0 || this.waiting !== undefined || this.watchers?.size) return false;
    this.outbound = undefined;
    return true;
  }

  protected get destination(): Destination {
    return { node: this.node, url: this.locator.home?.url };
  }

  /** Whether the actor can be there again after it has stopped. */
  protected get canReturn(): boolean {
    return false;
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    if (this.endReason !== undefined) {
      this.env.deadLetter(this.address, name, payload, ask);
      return true;
    }
    const outbound = this.outbound ?? this.openChannel();
    if (!this.window.hasRoom || !outbound.wire.hasRoom) return false;
    const ticket = ask === undefined ? 0 : outbound.nextTicket();
    const bytes = outbound.write(kindFor(ask), this.channel, ticket, name, payload, 'payload');
    return this.sent(outbound, bytes, ask, ticket);
  }

  protected hold(name: string, payload: unknown): Encoded {
    return this.refProvider.serializer.encode(name, payload, 'payload');
  }

  override unhold({ value }: Encoded): { payload: unknown } {
    // An id may follow the payload.
    return { payload: this.refProvider.serializer.decoder.read(memoryOf(value), 0, value.length) };
  }

  protected offerHeld(held: Encoded, name: string, ask: Ask | undefined): boolean {
    if (this.endReason !== undefined) {
      return this.offer(name, this.refProvider.serializer.decoder.decode(held.value), ask);
    }
    const outbound = this.openChannel();
    if (!this.window.hasRoom) return false;
    if (!outbound.wire.hasRoom) {
      outbound.stalled.add(this);
      return false;
    }
    const ticket = ask === undefined ? 0 : outbound.nextTicket();
    const bytes = outbound.writeEncoded(kindFor(ask), this.channel, ticket, held);
    return this.sent(outbound, bytes, ask, ticket);
  }

  override forget(ask: Ask): void {
    if (ask.ticket !== 0) this.refProvider.withdraw(this.node, ask);
  }

  protected override refusal(): PostlaneError {
    if (!this.window.hasRoom && !this.window.isFullOfBytes) return super.refusal();
    const cause = this.window.hasRoom
      ? `The link to ${quote(this.node)} is carrying all it may, so ${quote(this.address)} takes no more for now.`
      : `${quote(this.address)} has ${this.window.bytes} bytes of unhandled messages from this thread.`;
    return new MailboxFullError(`${cause}\nUse \`await ref.send(…)\` to wait for room.`);
  }

  private openChannel(): OutboundSession {
    if (this.outbound !== undefined) return this.outbound;
    const { refProvider, locator } = this;
    const outbound = refProvider.outboundWith(this.destination);
    this.channel = outbound.open(this, refProvider.refs.seal(locator));
    this.outbound = outbound;
    return outbound;
  }

  private sent(
    outbound: OutboundSession,
    bytes: number,
    ask: Ask | undefined,
    ticket: number,
  ): boolean {
    if (bytes === 0) return false;
    this.window.charge(bytes);
    if (ask === undefined) return true;
    ask.ticket = ticket;
    outbound.calls.add(ticket, ask);
    return true;
  }
}

const kindFor = (ask: Ask | undefined): number =>
  ask === undefined ? record.TELL : ask.awaits === 'confirmation' ? record.SEND : record.ASK;

/** The route to an actor whose mailbox promises more than room, so a `send` waits for its word. */
export class ConfirmedRoute extends NodeRoute {
  override submit(
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    const held = this.hold(name, payload);
    const id =
      options?.id === undefined
        ? undefined
        : this.refProvider.serializer.encoder.encode(options.id, 'id');
    const message = id ? { name: held.name, value: Buffer.concat([held.value, id]) } : held;
    return this.submitConfirmed(message, name, options, wantsReply);
  }

  override outcome(id: MessageId): Promise<Outcome> {
    return this.refProvider.call(this.destination, OUTCOME, { ref: this.ref, id });
  }

  override async delete(): Promise<void> {
    await this.refProvider.call(this.destination, DELETE, { ref: this.ref });
  }

  protected override get canReturn(): boolean {
    return true;
  }

  protected override checkId(id: MessageId): void {
    // Otherwise it is for the actor's own node to judge.
    if (this.locator.kind === 'distributed') super.checkId(id);
  }
}
