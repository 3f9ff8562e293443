import { type Delivery, PostlaneError } from '../../mailboxes/errors.ts';
import type { Memory } from '../../mailboxes/memory.ts';
import { clearInterval, setInterval } from '../../mailboxes/timers.ts';
import type { LinkEnd } from '../../transports/websocket/index.ts';
import type { Route } from '../actor/route.ts';
import { Ask } from '../messaging/ask.ts';
import { AbandonedAsks, type ErrorReporter } from '../messaging/late-errors.ts';
import { PendingCalls } from '../messaging/pending-calls.ts';
import { quote } from '../messaging/quote.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Encoded, Serializer } from '../messaging/serializer.ts';
import type { NodeRoute } from './node-route.ts';
import * as record from './wire-format.ts';

/** Why a session ended. Plain data. */
export type SessionEnd = Pick<LinkEnd, 'reason' | 'detail' | 'delivery' | 'unacknowledged'>;

/** The node that an outbound session is wanted with. Plain data. */
export interface Destination {
  readonly node: string;
  readonly url?: string | undefined;
  /**
   * A user gave the name, so it is a mistake if nothing is known of it. A name from a ref or a queue
   * is that of a real node, which may be about to dial this one.
   */
  readonly isByName?: boolean;
}

/** A call of a procedure that waits for its answer. */
interface ProcedureCall extends Reply {
  /** The subject of an error. */
  readonly subject: string;
}

/** An open channel keeps its route from being collected, so idle ones are closed this often. */
const SWEEP_MS = 5_000;

/** What one thread has asked of one node, for the length of one session. */
export class OutboundSession {
  readonly node: string;
  readonly wire: record.Wire;
  readonly senderId: number;
  readonly calls = new PendingCalls<Ask | ProcedureCall>();
  /** The channels that wait for the wire, in turn. */
  readonly stalled = new Set<NodeRoute>();
  /** Whether this thread has told the session where to dial. */
  isAddressed = false;
  private readonly values: Serializer;
  private readonly reporter: ErrorReporter;
  private readonly abandoned = new AbandonedAsks();
  private readonly channels = new Map<number, NodeRoute>();
  private lastChannel = 0;
  private lastTicket = 0;
  private sweeper: NodeJS.Timeout | undefined = undefined;

  constructor(
    node: string,
    wire: record.Wire,
    senderId: number,
    values: Serializer,
    reporter: ErrorReporter,
  ) {
    this.node = node;
    this.wire = wire;
    this.senderId = senderId;
    this.values = values;
    this.reporter = reporter;
  }

  /** False while calls wait for room. */
  get isIdle(): boolean {
    return [...this.channels.values()].every(({ waiting }) => waiting === undefined);
  }

  nextTicket(): number {
    return ++this.lastTicket;
  }

  /** Opens a channel to the actor that `locator` names, and returns its number. */
  open(channel: NodeRoute, locator: object): number {
    if (this.channels.size >= record.MAX_CHANNELS) {
      const text = `This thread is in touch with ${record.MAX_CHANNELS} actors on ${quote(this.node)}, which is the limit. Watch fewer of them.`;
      throw new PostlaneError('NOT_ALLOWED', text, { delivery: 'not-sent' });
    }
    do this.lastChannel = (this.lastChannel + 1) >>> 0;
    while (this.channels.has(this.lastChannel));
    this.write(record.OPEN, this.lastChannel, 0, undefined, locator, 'ref');
    this.channels.set(this.lastChannel, channel);
    this.sweeper ??= setInterval(() => this.sweep(), SWEEP_MS).unref();
    return this.lastChannel;
  }

  /** Writes a record, with a ticket unless it is a tell. Returns its size, or 0 as the session ends. */
  write(
    kind: number,
    channel: number,
    ticket: number,
    name: string | undefined,
    value: unknown,
    root: string,
  ): number {
    const offset = this.values.write(this.wire, headerBytesOf(kind), name, value, root);
    return offset < 0 ? 0 : this.publish(offset, kind, channel, ticket);
  }

  writeEncoded(kind: number, channel: number, ticket: number, message: Encoded): number {
    const offset = this.values.writeEncoded(this.wire, headerBytesOf(kind), message);
    return offset < 0 ? 0 : this.publish(offset, kind, channel, ticket);
  }

  /** Has the node run a procedure. Without `reply`, nothing comes back. */
  request(name: string, argument: unknown, reply: Reply | undefined, subject: string): void {
    const ticket = reply ? this.nextTicket() : 0;
    this.write(record.CALL, 0, ticket, name, argument, 'options');
    if (reply === undefined) return;
    this.calls.add(ticket, {
      subject,
      resolve: (value) => reply.resolve(value),
      reject: (error) => reply.reject(error),
    });
  }

  /** An ask has settled. If it was one of this session's and had no answer, one may still come. */
  forget(ask: Ask): void {
    if (this.calls.get(ask.ticket) !== ask) return;
    this.calls.take(ask.ticket);
    this.abandoned.add(ask.ticket, ask);
  }

  /** Takes an answer. Throws if it is malformed. */
  receive(memory: Memory, offset: number, end: number): void {
    const { view } = memory;
    const { decoder } = this.values;
    const kind = view.getUint8(offset);
    const channel = view.getUint32(offset + record.CHANNEL, true);
    if (kind === record.CREDIT) {
      record.checkEnd(offset + record.LONG_HEADER_BYTES, end);
      const count = view.getUint32(offset + record.CREDIT_COUNT, true);
      this.channels.get(channel)?.credit(count, view.getUint32(offset + record.CREDIT_BYTES, true));
    } else if (kind === record.ENDED) {
      const reason = decoder.readString(memory, offset + record.HEADER_BYTES, end);
      record.checkEnd(decoder.end, end);
      if (reason !== 'stopped' && reason !== 'failed' && reason !== 'unreachable') {
        throw record.protocolError('An actor ended for an unknown reason');
      }
      this.channels.get(channel)?.end(reason);
    } else {
      record.checkLength(offset, end, record.LONG_HEADER_BYTES);
      const ticket = view.getFloat64(offset + record.TICKET, true);
      const call = this.calls.get(ticket);
      if (call === undefined) {
        if (kind === record.FAIL) this.receiveLateFailure(ticket, memory, offset, end);
        return;
      }
      const value = decoder.read(memory, offset + record.LONG_HEADER_BYTES, end);
      record.checkEnd(decoder.end, end);
      // An ask is taken first, or it would count as given up. A procedure's caller may refuse the
      // value by throwing, and must then still be told when the session ends.
      if (call instanceof Ask) this.calls.take(ticket);
      if (kind === record.REPLY) call.resolve(value);
      else call.reject(value);
      this.calls.take(ticket);
    }
  }

  /** Takes a `FAIL` that nobody waits for. `ticket` is 0 if it was for a worker that has died. */
  receiveLateFailure(ticket: number, memory: Memory, offset: number, end: number): void {
    const { decoder } = this.values;
    record.checkLength(offset, end, record.LONG_HEADER_BYTES);
    const error = decoder.read(memory, offset + record.LONG_HEADER_BYTES, end);
    record.checkEnd(decoder.end, end);
    this.abandoned.report(this.reporter, ticket, error, `(an actor on ${this.node})`);
  }

  /** The wire has room again. A channel that fills it goes to the back, so that none starves. */
  drain(): void {
    for (const channel of [...this.stalled]) {
      if (!this.wire.hasRoom) return;
      this.stalled.delete(channel);
      channel.admit();
    }
  }

  end(sessionEnd: SessionEnd): void {
    clearInterval(this.sweeper);
    const calls = this.calls.takeOldest();
    for (const channel of this.channels.values()) channel.sessionEnded(sessionEnd);
    for (const call of calls) {
      const subject = call instanceof Ask ? call.route.describe(call.name) : call.subject;
      call.reject(unreachable(subject, sessionEnd, sessionEnd.delivery));
    }
  }

  private publish(offset: number, kind: number, channel: number, ticket: number): number {
    const { wire } = this;
    const { length } = this.values;
    record.writeHeader(wire, offset, kind, this.senderId, channel);
    if (ticket !== 0 || kind === record.CALL) {
      wire.memory.view.setFloat64(offset + record.TICKET, ticket, true);
    }
    wire.publish(length);
    return length;
  }

  private sweep(): void {
    for (const [number, channel] of this.channels) {
      if (!channel.closeIfIdle()) continue;
      this.channels.delete(number);
      this.stalled.delete(channel);
      record.writeBare(this.wire, record.CLOSE, this.senderId, number);
    }
  }
}

const headerBytesOf = (kind: number): number =>
  kind === record.ASK || kind === record.SEND || kind === record.CALL
    ? record.LONG_HEADER_BYTES
    : record.HEADER_BYTES;

/** Fails the calls that wait for room at an actor that cannot be reached. */
export function rejectWaiting(
  route: Route,
  sessionEnd: Pick<SessionEnd, 'reason' | 'detail'>,
): void {
  const { waiting } = route;
  route.waiting = undefined;
  for (let waiter = waiting?.first; waiter !== undefined; waiter = waiter.next) {
    const { ask } = waiter;
    ask.waiter = undefined;
    ask.reject(unreachable(route.describe(ask.name), sessionEnd, 'not-sent'));
  }
}

export function unreachable(
  subject: string,
  { reason, detail }: Pick<SessionEnd, 'reason' | 'detail'>,
  delivery: Delivery,
): PostlaneError {
  const advice =
    reason === 'closed'
      ? 'Await it before shutdown'
      : delivery === 'not-sent'
        ? 'Check that the node runs, and `await system.connect(url)` on either node first'
        : 'Try again when the node is back, if that is safe to repeat';
  const code = reason === 'closed' ? 'SYSTEM_STOPPED' : 'UNREACHABLE';
  return new PostlaneError(code, `${subject} was cut short: ${detail}. ${advice}.`, { delivery });
}
