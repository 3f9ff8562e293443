import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Memory } from '../../mailboxes/memory.ts';
import type { Receiver } from '../../transports/threads/inbox.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import type { ResidentsSite } from './actor-registry.ts';
import { Account, AccountedAsk } from './inbound-credit.ts';
import * as record from './inbox-format.ts';
import type { Peer } from './thread-channel.ts';

/** Reads a thread's inbox: each record goes to its actor, its asker, or a service. */
export class Dispatch implements Receiver {
  private readonly site: ResidentsSite;
  /** Messages come in runs, so the last account is usually the next. */
  private recent: Account | undefined = undefined;

  constructor(site: ResidentsSite) {
    this.site = site;
  }

  receive(from: number, memory: Memory, offset: number, end: number): void {
    const { peers } = this.site;
    const word = memory.view.getInt32(offset, true);
    const actor = memory.view.getFloat64(offset + record.ACTOR, true);
    const kind = record.kindOf(word);
    const peer = peers.sender(from, record.senderGenerationOf(word));
    const isForUs = record.addresseeGenerationOf(word) === peers.ownGeneration;
    if (kind > record.ASK) {
      if (isForUs) this.takeCredit(peer, actor, memory, offset);
      // Whoever it names: its sender may not have heard that this thread is a successor.
      if (kind !== record.CREDIT) this.takeAnswer(peer, actor, kind, memory, offset, end);
    } else if (isForUs) this.takeMessage(peer, actor, kind, memory, offset, end);
    else if (actor !== record.SERVICES) this.bury(actor, kind, memory, offset, end);
  }

  private takeMessage(
    peer: Peer,
    actor: number,
    kind: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const { values } = this.site;
    const { decoder } = actor === record.SERVICES ? values.envelopes : values;
    const ticket = kind === record.ASK ? memory.view.getFloat64(offset + record.TICKET, true) : 0;
    const name = decoder.readString(memory, offset + headerBytes(kind), end);
    const payload = decoder.read(memory, decoder.end, end);
    if (actor === record.SERVICES) {
      const reply = ticket === 0 ? undefined : peer.replyTo(actor, ticket);
      this.site.services.serve(peer.thread, name, payload, reply);
      return;
    }
    let account = this.recent;
    if (account === undefined || account.actor !== actor || account.peer !== peer) {
      account = this.recent = this.accountOf(peer, actor);
    }
    const origin = ticket === 0 ? account : new AccountedAsk(account, ticket);
    if (account.mailbox !== undefined) account.mailbox.accept(name, payload, origin, end - offset);
    else {
      const { stage, residents } = this.site;
      stage.bury(residents.addressOf(actor), name, payload, origin.taken(end - offset));
    }
  }

  private accountOf(peer: Peer, actor: number): Account {
    const resident = this.site.residents.find(actor);
    const known = resident?.accounts[peer.thread];
    if (known?.peer === peer) return known;
    const mailbox = resident?.cell.route instanceof LocalMailbox ? resident.cell.route : undefined;
    const account = new Account(peer, actor, mailbox, this.site.pump);
    if (resident) resident.accounts[peer.thread] = account;
    return account;
  }

  private takeCredit(peer: Peer, actor: number, { view }: Memory, offset: number): void {
    const count = view.getInt32(offset + record.CREDIT_COUNT, true);
    if (count === 0) return;
    peer.debtors.get(actor)?.credit(count, view.getInt32(offset + record.CREDIT_BYTES, true));
  }

  private takeAnswer(
    peer: Peer,
    actor: number,
    kind: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const ticket = memory.view.getFloat64(offset + record.TICKET, true);
    const isCall = actor === record.SERVICES;
    const reply = isCall ? peer.calls.get(ticket) : this.site.peers.asks.get(ticket);
    if (reply === undefined && (isCall || kind === record.REPLY)) return;
    if (isCall) peer.calls.delete(ticket);
    const { decoder } = isCall ? this.site.values.envelopes : this.site.values;
    const value = decoder.read(memory, offset + record.REPLY_HEADER_BYTES, end);
    if (reply === undefined) this.reportUnheard(actor, value);
    else if (kind === record.REPLY) reply.resolve(value);
    else reply.reject(value);
  }

  /** An ask failed after its asker had given up. A dead letter has been reported already. */
  private reportUnheard(actor: number, error: unknown): void {
    if (error instanceof PostlaneError && error.delivery === 'not-sent') return;
    const { stage, directory } = this.site;
    const address = directory.routes.get(actor)?.address ?? `#${actor}`;
    stage.world.report({ type: 'error', address, name: '(an abandoned ask)', error });
  }

  /** The payload stays unread: decoding it may be what killed this thread's predecessor. */
  private bury(actor: number, kind: number, memory: Memory, offset: number, end: number): void {
    const { stage, values, residents } = this.site;
    const name = values.decoder.readString(memory, offset + headerBytes(kind), end);
    stage.bury(residents.addressOf(actor), name, undefined, undefined, 'worker-died');
  }
}

const headerBytes = (kind: number): number =>
  kind === record.ASK ? record.ASK_HEADER_BYTES : record.TELL_HEADER_BYTES;
