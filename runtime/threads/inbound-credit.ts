import type { LocalMailbox, Origin } from '../mailboxes/in-memory.ts';
import type { Reply } from '../mailboxes/mailbox.ts';
import type { Debt, Pump } from './poller.ts';
import type { Credit, Peer } from './thread-channel.ts';

/** What one actor here owes one other thread for the messages it has taken from it. */
export class Account implements Origin, Credit, Debt {
  readonly peer: Peer;
  readonly actor: number;
  /** `undefined` for an actor that is gone. */
  readonly mailbox: LocalMailbox | undefined;
  count = 0;
  bytes = 0;
  isListed = false;
  private readonly pump: Pump;

  constructor(peer: Peer, actor: number, mailbox: LocalMailbox | undefined, pump: Pump) {
    this.peer = peer;
    this.actor = actor;
    this.mailbox = mailbox;
    this.pump = pump;
  }

  taken(bytes: number): undefined {
    this.count++;
    this.bytes += bytes;
    if (!this.isListed) this.pump.owe(this);
  }

  settle(): void {
    if (this.count > 0) this.peer.giveCredit(this);
  }
}

/** An ask from another thread: it holds room until taken, then says where the answer goes. */
export class AccountedAsk implements Origin, Reply {
  private readonly account: Account;
  private readonly ticket: number;

  constructor(account: Account, ticket: number) {
    this.account = account;
    this.ticket = ticket;
  }

  taken(bytes: number): Reply {
    this.account.taken(bytes);
    return this;
  }

  // The answer carries the credit, so an asker that has its reply also sees its room.
  resolve(value: unknown): void {
    this.account.peer.answer(this.ticket, this.account, value);
  }

  reject(error: unknown): void {
    this.account.peer.refuse(this.ticket, this.account, error);
  }
}
