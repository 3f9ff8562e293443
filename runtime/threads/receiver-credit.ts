import type { CreditHolder, LocalMailbox } from '../mailboxes/in-memory.ts';
import { CreditReturn } from '../messaging/credit.ts';
import type { Reply } from '../messaging/reply.ts';
import type { PendingFlush, Poller } from './poller.ts';
import type { Credit, ThreadChannel } from './thread-channel.ts';

/** What one actor here owes one other thread for the messages it has taken from it. */
export class ReceiverCredit extends CreditReturn implements CreditHolder, Credit, PendingFlush {
  readonly channel: ThreadChannel;
  readonly actor: number;
  /** `undefined` for an actor that is gone. */
  readonly mailbox: LocalMailbox | undefined;
  isListed = false;
  private readonly poller: Poller;

  constructor(
    channel: ThreadChannel,
    actor: number,
    mailbox: LocalMailbox | undefined,
    poller: Poller,
  ) {
    super();
    this.channel = channel;
    this.actor = actor;
    this.mailbox = mailbox;
    this.poller = poller;
  }

  taken(bytes: number): undefined {
    this.add(bytes);
    if (!this.isListed) this.poller.scheduleFlush(this);
  }

  flush(): void {
    if (this.count > 0) this.channel.giveCredit(this);
  }
}

/** An ask from another thread: it holds room until taken, then says where the answer goes. */
export class InboundAsk implements CreditHolder, Reply {
  private readonly credit: ReceiverCredit;
  private readonly ticket: number;

  constructor(credit: ReceiverCredit, ticket: number) {
    this.credit = credit;
    this.ticket = ticket;
  }

  get settled(): boolean {
    return this.credit.channel.hasLostAsker(this.ticket);
  }

  taken(bytes: number): Reply {
    this.credit.taken(bytes);
    return this;
  }

  // The answer carries the credit, so an asker that has its reply also sees its room.
  resolve(value: unknown): void {
    this.credit.channel.answer(this.ticket, this.credit, value);
  }

  reject(error: unknown): void {
    this.credit.channel.refuse(this.ticket, this.credit, error);
  }
}
