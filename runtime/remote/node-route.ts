import { MailboxFullError, type PostlaneError } from '../../mailboxes/errors.ts';
import { queueMicrotask } from '../../mailboxes/timers.ts';
import type { Watcher } from '../actor/events.ts';
import { type Command, Route } from '../actor/route.ts';
import type { Ask } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import type { CallOptions, EndReason, MessageId, Outcome } from '../messaging/ref-types.ts';
import type { Encoded, Values } from '../messaging/serializer.ts';
import type { Site } from '../threads/thread-runtime.ts';
import type { Channel, Conversation, Destination, Parting } from './outbound-session.ts';
import { type LinkRefs, type Whereabouts, windowOf } from './ref-serializer.ts';
import { DELETE, OUTCOME, type Procedure } from './rpc.ts';
import { expect, Receipt, rejectWaiting } from './send-ack.ts';
import * as record from './wire-format.ts';

/** What a route needs of its thread's outpost. */
interface Outpost {
  readonly site: Site;
  readonly refs: LinkRefs;
  readonly values: Values;
  conversationWith(destination: Destination): Conversation;
  call<A, R>(to: Destination, procedure: Procedure<A, R>, argument: A): Promise<R>;
  withdraw(node: string, ask: Ask): void;
}

/** The route to an actor on another node: a channel over the link, on credit. It outlives sessions. */
export class NodeRoute extends Route implements Channel {
  readonly node: string;
  /** Replaced once, when a child's node has said where it is. */
  locator: Whereabouts;
  protected readonly outpost: Outpost;
  private readonly capacity: number;
  private conversation: Conversation | undefined = undefined;
  private channel = 0;
  private count = 0;
  private bytes = 0;
  /** Known only if this thread has watched the actor. */
  private endReason: EndReason | undefined = undefined;
  private watchers: Set<Watcher> | undefined = undefined;
  /** The node has been asked to say when the actor ends. */
  private isWatched = false;

  constructor(outpost: Outpost, node: string, locator: Whereabouts) {
    super(outpost.site.stage);
    this.outpost = outpost;
    this.node = node;
    this.locator = locator;
    this.capacity = windowOf(locator);
  }

  get address(): string {
    return this.locator.address;
  }

  get load(): number {
    return this.count;
  }

  override get isGone(): boolean {
    return this.endReason !== undefined;
  }

  locate(): Whereabouts {
    return this.locator;
  }

  command(command: Command): void {
    if (this.endReason !== undefined) return;
    const { values } = this.outpost;
    const portable =
      'error' in command ? { ...command, error: values.portable(command.error) } : command;
    this.converse().write(record.COMMAND, this.channel, 0, undefined, portable, 'command');
  }

  watch(watcher: Watcher): () => void {
    const { endReason } = this;
    this.watchers ??= new Set();
    const watchers = this.watchers.add(watcher);
    if (endReason !== undefined) queueMicrotask(() => this.end(endReason));
    else if (!this.isWatched) {
      const { wire, speaker } = this.converse();
      record.writeBare(wire, record.WATCH, speaker, this.channel);
      this.isWatched = true;
    }
    return () => watchers.delete(watcher);
  }

  credit(count: number, bytes: number): void {
    if (count > this.count || bytes > this.bytes) {
      throw record.breach('Credit came for more than was sent');
    }
    this.count -= count;
    this.bytes -= bytes;
    this.admit();
  }

  end(reason: EndReason): void {
    if (reason !== 'unreachable' && !this.canReturn) this.endReason ??= reason;
    const { watchers } = this;
    this.watchers = undefined;
    this.isWatched = false;
    this.admit();
    for (const watcher of watchers ?? []) watcher(reason);
  }

  cut(parting: Parting): void {
    const { node, address, count } = this;
    this.conversation = undefined;
    this.count = this.bytes = 0;
    // What was acknowledged before this node left is in the other's care.
    if (count > 0 && (parting.reason !== 'closed' || parting.unacknowledged > 0)) {
      const { delivery } = parting;
      this.stage.world.report({ type: 'unconfirmed', address, node, count, delivery });
    }
    rejectWaiting(this, parting);
    this.end(this.endReason ?? 'unreachable');
  }

  rest(): boolean {
    if (this.count > 0 || this.waiting !== undefined || this.watchers?.size) return false;
    this.conversation = undefined;
    this.isWatched = false;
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
      this.stage.bury(this.address, name, payload, ask);
      return true;
    }
    const conversation = this.conversation ?? this.converse();
    if (!this.hasCredit || !conversation.wire.hasRoom) return false;
    const ticket = ask === undefined ? 0 : conversation.nextTicket();
    const bytes = conversation.write(kindFor(ask), this.channel, ticket, name, payload, 'payload');
    return this.sent(conversation, bytes, ask, ticket);
  }

  protected hold(name: string, payload: unknown): Encoded {
    return this.outpost.values.encode(name, payload, 'payload');
  }

  protected offerHeld(held: Encoded, name: string, ask: Ask | undefined): boolean {
    if (this.endReason !== undefined) {
      return this.offer(name, this.outpost.values.decoder.decode(held.value), ask);
    }
    const conversation = this.converse();
    if (!this.hasCredit) return false;
    if (!conversation.wire.hasRoom) {
      conversation.stalled.add(this);
      return false;
    }
    const ticket = ask === undefined ? 0 : conversation.nextTicket();
    const bytes = conversation.writeEncoded(kindFor(ask), this.channel, ticket, held);
    return this.sent(conversation, bytes, ask, ticket);
  }

  override forget(ask: Ask): void {
    if (ask.ticket !== 0) this.outpost.withdraw(this.node, ask);
  }

  protected override refusal(): PostlaneError {
    if (this.count >= this.capacity) return super.refusal();
    const cause = this.hasCredit
      ? `The link to ${quote(this.node)} is carrying all it may, so ${quote(this.address)} takes no more for now.`
      : `${quote(this.address)} has ${this.bytes} bytes of unhandled messages from this thread.`;
    return new MailboxFullError(`${cause}\nUse \`await ref.send(…)\` to wait for room.`);
  }

  private get hasCredit(): boolean {
    return this.count < this.capacity && this.bytes < record.MAX_OUTSTANDING_BYTES;
  }

  private converse(): Conversation {
    if (this.conversation !== undefined) return this.conversation;
    const { outpost, locator } = this;
    const conversation = outpost.conversationWith(this.destination);
    this.channel = conversation.open(this, outpost.refs.seal(locator));
    this.conversation = conversation;
    return conversation;
  }

  private sent(
    conversation: Conversation,
    bytes: number,
    ask: Ask | undefined,
    ticket: number,
  ): boolean {
    if (bytes === 0) return false;
    this.count++;
    this.bytes += bytes;
    if (ask === undefined) return true;
    ask.ticket = ticket;
    conversation.awaited.set(ticket, { reply: ask, describe: () => this.describe(ask.name) });
    return true;
  }
}

const kindFor = (ask: Ask | undefined): number =>
  ask === undefined ? record.TELL : ask instanceof Receipt ? record.SEND : record.ASK;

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
      options?.id === undefined ? undefined : this.outpost.values.encoder.encode(options.id, 'id');
    const ask = expect(this, name, options, wantsReply);
    try {
      this.wait(id ? { name: held.name, value: Buffer.concat([held.value, id]) } : held, ask);
    } catch (error) {
      ask.reject(error);
    }
    return ask.promise;
  }

  override outcome(id: MessageId): Promise<Outcome> {
    return this.outpost.call(this.destination, OUTCOME, { ref: this.ref, id });
  }

  override async delete(): Promise<void> {
    await this.outpost.call(this.destination, DELETE, { ref: this.ref });
  }

  protected override get canReturn(): boolean {
    return true;
  }

  protected override checkId(id: MessageId): void {
    // Otherwise it is for the actor's own node to judge.
    if (this.locator.kind === 'distributed') super.checkId(id);
  }
}
