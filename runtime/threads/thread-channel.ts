import type { InboxWriter } from '../../transports/threads/inbox-writer.ts';
import { PendingCalls } from '../messaging/pending-calls.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Encoded, Serializer } from '../messaging/serializer.ts';
import * as record from './inbox-format.ts';
import type { InboxRoute } from './inbox-route.ts';

/** Room that an actor here has freed, and has yet to tell their sender about. */
export interface Credit {
  readonly actor: number;
  count: number;
  bytes: number;
}

/** One life of another thread, as this thread writes to it. */
export class ThreadChannel {
  readonly thread: number;
  readonly generation: number;
  readonly writer: InboxWriter;
  /** By actor. Being listed also keeps a route, and so its count, from being collected. */
  readonly creditListeners = new Map<number, InboxRoute>();
  /** Service calls that wait for its answer. */
  readonly calls = new PendingCalls<Reply>();
  /** Why it died, once it has, if that is known. */
  causeOfDeath: unknown = undefined;
  private readonly values: Serializer;
  private readonly stamp: number;
  /** The latest that this thread knows of, by thread. */
  private readonly generations: readonly number[];

  constructor(
    thread: number,
    generation: number,
    ownGeneration: number,
    generations: readonly number[],
    writer: InboxWriter,
    values: Serializer,
  ) {
    this.thread = thread;
    this.generation = generation;
    this.generations = generations;
    this.writer = writer;
    this.values = values;
    this.stamp = record.stampOf(ownGeneration, generation);
  }

  /** Sends a message, as an ask if `ticket` is not 0. Returns its size. */
  send(actor: number, ticket: number, name: string, payload: unknown): number {
    const values = this.serializerFor(actor);
    const offset = values.write(this.writer, headerBytes(ticket), name, payload, 'payload');
    return this.publishMessage(offset, values.length, actor, ticket);
  }

  sendEncoded(actor: number, ticket: number, message: Encoded): number {
    const offset = this.values.writeEncoded(this.writer, headerBytes(ticket), message);
    return this.publishMessage(offset, this.values.length, actor, ticket);
  }

  /** Where the answer goes to an ask that holds no credit: to a service, or a `waitFree` actor. */
  replyTo(actor: number, ticket: number): Reply {
    return new ThreadReply(this, ticket, { actor, count: 0, bytes: 0 });
  }

  /** Whether the life of that thread which gave out `ticket` is known to be over. */
  hasLostAsker(ticket: number): boolean {
    const generation = Math.floor(ticket / record.TICKETS_A_GENERATION);
    return record.isLater(this.generations[this.thread], generation);
  }

  answer(ticket: number, credit: Credit, value: unknown): void {
    const values = this.serializerFor(credit.actor);
    let offset: number;
    try {
      offset = values.write(this.writer, record.REPLY_HEADER_BYTES, undefined, value, 'reply');
    } catch (error) {
      this.refuse(ticket, credit, error);
      return;
    }
    this.publishAnswer(record.REPLY, offset, values.length, ticket, credit);
  }

  refuse(ticket: number, credit: Credit, error: unknown): void {
    const { values, writer } = this;
    const offset = values.write(
      writer,
      record.REPLY_HEADER_BYTES,
      undefined,
      values.portable(error),
      'error',
    );
    this.publishAnswer(record.FAIL, offset, values.length, ticket, credit);
  }

  giveCredit(credit: Credit): void {
    const offset = this.writer.reserve(record.REPLY_HEADER_BYTES);
    this.publishAnswer(record.CREDIT, offset, record.REPLY_HEADER_BYTES, 0, credit);
  }

  private serializerFor(actor: number): Serializer {
    return actor === record.SERVICES ? this.values.envelopes : this.values;
  }

  private publishMessage(offset: number, length: number, actor: number, ticket: number): number {
    const { view } = this.writer.memory;
    view.setInt32(offset, this.stamp | (ticket === 0 ? record.TELL : record.ASK), true);
    view.setFloat64(offset + record.ACTOR, actor, true);
    if (ticket !== 0) view.setFloat64(offset + record.TICKET, ticket, true);
    this.writer.publish(length);
    return length;
  }

  private publishAnswer(
    kind: number,
    offset: number,
    length: number,
    ticket: number,
    credit: Credit,
  ): void {
    const { view } = this.writer.memory;
    view.setInt32(offset, this.stamp | kind, true);
    view.setFloat64(offset + record.ACTOR, credit.actor, true);
    view.setFloat64(offset + record.TICKET, ticket, true);
    view.setInt32(offset + record.CREDIT_COUNT, credit.count, true);
    view.setInt32(offset + record.CREDIT_BYTES, credit.bytes, true);
    credit.count = credit.bytes = 0;
    this.writer.publish(length);
  }
}

const headerBytes = (ticket: number): number =>
  ticket === 0 ? record.TELL_HEADER_BYTES : record.ASK_HEADER_BYTES;

/** The answer to an ask from another thread. */
class ThreadReply implements Reply {
  private readonly channel: ThreadChannel;
  private readonly ticket: number;
  private readonly credit: Credit;

  constructor(channel: ThreadChannel, ticket: number, credit: Credit) {
    this.channel = channel;
    this.ticket = ticket;
    this.credit = credit;
  }

  get settled(): boolean {
    return this.channel.hasLostAsker(this.ticket);
  }

  resolve(value: unknown): void {
    this.channel.answer(this.ticket, this.credit, value);
  }

  reject(error: unknown): void {
    this.channel.refuse(this.ticket, this.credit, error);
  }
}
