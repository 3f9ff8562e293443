import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Command, Route } from '../actor/route.ts';
import { type CreditHolder, LocalMailbox } from '../mailboxes/in-memory.ts';
import { CreditReturn, CreditWindow } from '../messaging/credit.ts';
import { EventCount } from '../messaging/event-count.ts';
import { reportLateError } from '../messaging/late-errors.ts';
import { quote } from '../messaging/quote.ts';
import type { MessageId } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Backlog, MailInTransit } from '../threads/mail-in-transit.ts';
import type { InboundSession } from './inbound-session.ts';
import * as record from './wire-format.ts';

/** The actor at the end of a channel. */
export interface Target {
  readonly route: Route;
  readonly inTransit: MailInTransit;
  /** How many messages the sender may have outstanding. */
  readonly window: number;
  /** For an actor that answers this node's own callers ahead of the disk: waits for the disk. */
  readonly sync: (() => Promise<void>) | undefined;
}

/**
 * How many of one channel's messages may wait for room in the actor's route. The others wait in
 * their inbound channel: all senders share that route, and together have more credit than it lets wait.
 */
const MAX_FORWARDED = 128;

/** Such a message has been reported by its route. */
const isDeadLetter = (error: unknown): boolean =>
  error instanceof PostlaneError && error.code === 'ACTOR_STOPPED' && error.delivery === 'not-sent';

/** The receiving end of a channel: it hands messages to one actor here, and counts their credit. */
export class InboundChannel implements CreditHolder, Backlog {
  readonly sender: InboundSession;
  private readonly channel: number;
  readonly route: Route;
  /** Set for an `inMemory` actor on this thread, which takes messages with no second queue. */
  private readonly mailbox: LocalMailbox | undefined;
  private readonly inTransit: MailInTransit;
  private readonly sync: Target['sync'];
  /** Received, and not yet credited: the sender's window, kept here to hold it to that. */
  private readonly window: CreditWindow;
  /** The part of that which the actor has taken. */
  private readonly owed = new CreditReturn();
  /** Handed to the route, and not yet known to have found room. */
  private forwarded = 0;
  /** What is held back from the route, in order, from `nextHeld` on. */
  private readonly held: (() => void)[] = [];
  private nextHeld = 0;
  /** Of the messages that go by way of the route: how many have come, and have found room. */
  private received = 0;
  private passed = 0;
  private progress: EventCount | undefined = undefined;
  private isBacklogged = false;
  private isStopHeld = false;
  private unwatch: (() => void) | undefined = undefined;

  constructor(sender: InboundSession, channel: number, { route, inTransit, window, sync }: Target) {
    this.sender = sender;
    this.channel = channel;
    this.route = route;
    this.mailbox = route instanceof LocalMailbox ? route : undefined;
    this.inTransit = inTransit;
    this.window = new CreditWindow(window, record.MAX_OUTSTANDING_BYTES);
    this.sync = sync;
  }

  tell(name: string, payload: unknown, bytes: number): void {
    this.charge(bytes);
    const { mailbox, route } = this;
    if (route.env.guarded && this.refuseInShutdown(name, payload, this, bytes)) return;
    if (mailbox !== undefined) mailbox.accept(name, payload, this, bytes);
    else {
      const { address, env } = route;
      this.forward(name, payload, undefined, false, bytes, {
        resolve() {},
        reject(error) {
          if (!isDeadLetter(error)) env.hooks.report({ type: 'error', address, name, error });
        },
      });
    }
  }

  /** An ask, or without `wantsReply` a send whose sender waits for the mailbox's word. */
  call(
    ticket: number,
    name: string,
    payload: unknown,
    id: unknown,
    wantsReply: boolean,
    bytes: number,
  ): void {
    this.charge(bytes);
    const { mailbox, route } = this;
    const asker = new RemoteAsk(this, ticket);
    if (route.env.guarded && this.refuseInShutdown(name, payload, asker, bytes)) return;
    if (mailbox && wantsReply && id === undefined) mailbox.accept(name, payload, asker, bytes);
    else this.forward(name, payload, id, wantsReply, bytes, asker);
  }

  taken(bytes: number): undefined {
    if (this.owed.count === 0) this.sender.scheduleCredit(this);
    this.owed.add(bytes);
  }

  flushCredit(): void {
    const { count, bytes } = this.owed;
    if (count === 0) return;
    this.window.release(count, bytes);
    this.owed.clear();
    this.sender.giveCredit(this.channel, count, bytes);
    if (this.held.length > 0) this.release(MAX_FORWARDED);
  }

  whenPassed(): Promise<void> {
    this.progress ??= new EventCount();
    return this.progress.when(this.received);
  }

  watch(): void {
    this.unwatch ??= this.route.watch((reason) => {
      this.unwatch = undefined;
      this.flushCredit();
      this.sender.sendEnded(this.channel, reason);
    });
  }

  command(command: Command): void {
    const { route } = this;
    if (command.type !== 'stop') route.command(command);
    else if (this.held.length === 0) route.requestStop();
    else if (!this.isStopHeld) {
      this.isStopHeld = true;
      this.held.push(() => {
        this.isStopHeld = false;
        route.requestStop();
      });
    }
  }

  /** Holds nothing back any more, or the sender's next channel could overtake this one. */
  close(): void {
    this.unwatch?.();
    this.release(Infinity);
  }

  private charge(bytes: number): void {
    if (!this.window.hasRoom) {
      throw record.protocolError(`A message to ${quote(this.route.address)} came without credit`);
    }
    this.window.charge(bytes);
  }

  /** True when shutdown has begun, and the message was refused as any outsider's would be. */
  private refuseInShutdown(
    name: string,
    payload: unknown,
    origin: CreditHolder,
    bytes: number,
  ): boolean {
    const { route } = this;
    const { env, address } = route;
    if (!env.draining || env.shutdownGate.unmarked > 0 || !this.sender.isOutsider) return false;
    const reply = origin.taken(bytes);
    if (reply === undefined) env.deadLetter(address, name, payload, undefined);
    else {
      const text = `${route.describe(name)} was refused, because its node is shutting down. Try again when the node is back.`;
      reply.reject(new PostlaneError('UNREACHABLE', text, { delivery: 'not-sent' }));
    }
    return true;
  }

  private forward(...message: Parameters<InboundChannel['submit']>): void {
    this.received++;
    if (this.held.length === 0 && this.mayForward(MAX_FORWARDED)) this.submit(...message);
    else this.held.push(() => this.submit(...message));
    if (this.isBacklogged || (this.held.length === 0 && this.route.waiting === undefined)) return;
    this.isBacklogged = true;
    this.inTransit.add(this);
  }

  /** One more message has found room. */
  private pass(): void {
    this.passed++;
    if (!this.isBacklogged) return;
    this.progress?.reach(this.passed);
    if (this.passed < this.received) return;
    this.isBacklogged = false;
    this.inTransit.remove(this);
  }

  private mayForward(limit: number): boolean {
    return this.route.waiting === undefined || this.forwarded < limit;
  }

  private release(limit: number): void {
    const { held } = this;
    while (this.nextHeld < held.length && this.mayForward(limit)) held[this.nextHeld++]();
    if (this.nextHeld * 2 < held.length) return;
    held.splice(0, this.nextHeld);
    this.nextHeld = 0;
  }

  /** Sends a message on as this thread's own. Its credit is due once it has found room there. */
  private submit(
    name: string,
    payload: unknown,
    id: unknown,
    wantsReply: boolean,
    bytes: number,
    reply: Reply,
  ): void {
    const { route } = this;
    let isDue = true;
    this.forwarded++;
    const credit = (): void => {
      if (!isDue) return;
      isDue = false;
      this.forwarded--;
      this.pass();
      this.taken(bytes);
    };
    let result: Promise<unknown>;
    try {
      // The sender keeps the deadline.
      const options = { id: id as MessageId | undefined, timeoutMs: Infinity };
      result =
        id === undefined
          ? route.submit(name, payload, options, wantsReply)
          : route.call(name, payload, options, wantsReply);
    } catch (error) {
      result = Promise.reject(error);
    }
    if (wantsReply && !route.waiting) credit();
    else if (wantsReply && route.waiting?.first) route.waiting.whenPassed(credit);
    (this.sync ? result.finally(this.sync) : result).then(
      (value) => {
        credit();
        reply.resolve(value);
      },
      (error) => {
        credit();
        if (reply.settled) reportLateError(route.env.hooks, error, route.address, name);
        else reply.reject(error);
      },
    );
  }
}

/** An ask from another node: it holds room until taken, then says where the answer goes. */
class RemoteAsk implements CreditHolder, Reply {
  private readonly inboundChannel: InboundChannel;
  private readonly ticket: number;

  constructor(inboundChannel: InboundChannel, ticket: number) {
    this.inboundChannel = inboundChannel;
    this.ticket = ticket;
  }

  get settled(): boolean {
    return this.inboundChannel.sender.hasLeft;
  }

  taken(bytes: number): Reply {
    this.inboundChannel.taken(bytes);
    return this;
  }

  // Credit goes first, so an asker that has its reply also sees its room.
  resolve(value: unknown): void {
    this.inboundChannel.flushCredit();
    this.inboundChannel.sender.answer(this.ticket, value);
  }

  reject(error: unknown): void {
    this.inboundChannel.flushCredit();
    this.inboundChannel.sender.refuse(this.ticket, error);
  }
}
