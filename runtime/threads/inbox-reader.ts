import type { Memory } from '../../mailboxes/memory.ts';
import type { Receiver } from '../../transports/threads/inbox.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import * as record from './inbox-format.ts';
import { InboundAsk, ReceiverCredit } from './receiver-credit.ts';
import type { ThreadChannel } from './thread-channel.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

/** Reads a thread's inbox: each record goes to its actor, its asker, or a service. */
export class InboxReader implements Receiver {
  private readonly runtime: ThreadRuntime;
  /** Messages come in runs, so the last sender and actor are usually the next. */
  private recent: ReceiverCredit | undefined = undefined;

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
  }

  receive(from: number, memory: Memory, offset: number, end: number): void {
    const { channels } = this.runtime;
    const word = memory.view.getInt32(offset, true);
    const actor = memory.view.getFloat64(offset + record.ACTOR, true);
    const kind = record.kindOf(word);
    const channel = channels.sender(from, record.senderGenerationOf(word));
    const isForUs = record.addresseeGenerationOf(word) === channels.ownGeneration;
    if (kind > record.ASK) {
      if (isForUs) this.takeCredit(channel, actor, memory, offset);
      // Whoever it names: its sender may not have heard that this thread is a successor.
      if (kind !== record.CREDIT) this.takeAnswer(channel, actor, kind, memory, offset, end);
    } else if (isForUs) this.takeMessage(channel, actor, kind, memory, offset, end);
    else if (actor !== record.SERVICES) this.deadLetter(actor, kind, memory, offset, end);
  }

  private takeMessage(
    channel: ThreadChannel,
    actor: number,
    kind: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const { serializer } = this.runtime;
    const { decoder } = actor === record.SERVICES ? serializer.envelopes : serializer;
    const ticket = kind === record.ASK ? memory.view.getFloat64(offset + record.TICKET, true) : 0;
    const name = decoder.readString(memory, offset + headerBytes(kind), end);
    const payload = decoder.read(memory, decoder.end, end);
    if (actor === record.SERVICES) {
      const reply = ticket === 0 ? undefined : channel.replyTo(actor, ticket);
      this.runtime.rpc.serve(channel.thread, name, payload, reply);
      return;
    }
    let credit = this.recent;
    if (credit === undefined || credit.actor !== actor || credit.channel !== channel) {
      credit = this.recent = this.creditOf(channel, actor);
    }
    const origin = ticket === 0 ? credit : new InboundAsk(credit, ticket);
    if (credit.mailbox !== undefined) credit.mailbox.accept(name, payload, origin, end - offset);
    else {
      const { env, registry } = this.runtime;
      env.deadLetter(registry.addressOf(actor), name, payload, origin.taken(end - offset));
    }
  }

  private creditOf(channel: ThreadChannel, actor: number): ReceiverCredit {
    const registered = this.runtime.registry.find(actor);
    const known = registered?.credits[channel.thread];
    if (known?.channel === channel) return known;
    const mailbox =
      registered?.cell.route instanceof LocalMailbox ? registered.cell.route : undefined;
    const credit = new ReceiverCredit(channel, actor, mailbox, this.runtime.poller);
    if (registered) registered.credits[channel.thread] = credit;
    return credit;
  }

  private takeCredit(
    channel: ThreadChannel,
    actor: number,
    { view }: Memory,
    offset: number,
  ): void {
    const count = view.getInt32(offset + record.CREDIT_COUNT, true);
    if (count === 0) return;
    channel.creditListeners
      .get(actor)
      ?.credit(count, view.getInt32(offset + record.CREDIT_BYTES, true));
  }

  private takeAnswer(
    channel: ThreadChannel,
    actor: number,
    kind: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const ticket = memory.view.getFloat64(offset + record.TICKET, true);
    const isCall = actor === record.SERVICES;
    const reply = isCall ? channel.calls.take(ticket) : this.runtime.channels.asks.take(ticket);
    if (reply === undefined && (isCall || kind === record.REPLY)) return;
    const { decoder } = isCall ? this.runtime.serializer.envelopes : this.runtime.serializer;
    const value = decoder.read(memory, offset + record.REPLY_HEADER_BYTES, end);
    if (reply === undefined) this.reportLateFailure(actor, ticket, value);
    else if (kind === record.REPLY) reply.resolve(value);
    else reply.reject(value);
  }

  private reportLateFailure(actor: number, ticket: number, error: unknown): void {
    const { env, resolver, channels } = this.runtime;
    const address = resolver.routes.get(actor)?.address ?? `#${actor}`;
    channels.abandoned.report(env.hooks, ticket, error, address);
  }

  /** The payload stays unread: decoding it may be what killed this thread's predecessor. */
  private deadLetter(
    actor: number,
    kind: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const { env, serializer, registry } = this.runtime;
    const name = serializer.decoder.readString(memory, offset + headerBytes(kind), end);
    env.deadLetter(registry.addressOf(actor), name, undefined, undefined, 'worker-died');
  }
}

const headerBytes = (kind: number): number =>
  kind === record.ASK ? record.ASK_HEADER_BYTES : record.TELL_HEADER_BYTES;
