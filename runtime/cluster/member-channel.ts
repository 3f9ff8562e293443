// The two ends that write the records which nodes exchange. `ShardTransport` reads them.

import { shardOf } from '../../mailboxes/recoverable/postgres/rows.ts';
import { type ErrorReporter, reportLateError } from '../messaging/late-errors.ts';
import { PendingCalls } from '../messaging/pending-calls.ts';
import type { Serializer } from '../messaging/serializer.ts';
import { NO_THREAD } from '../persistence/coordinator/message-queue.ts';
import { isMessage, type Request, weightOf } from '../persistence/protocol.ts';
import type { RefRewriter } from '../remote/ref-rewriter.ts';
import { BATCH_BYTES, type BatchSender } from './batch-sender.ts';
import type { Attempt, Destination } from './shard-host.ts';

// The first field of a record, and the fields that follow it.
/** Ticket, epoch, kind, address, capacity, name, payload, id. */
export const MESSAGE = 0;
/** Ticket, epoch, any other request. */
const REQUEST = 1;
/** The retry id of a call that is over. */
export const FORGET = 2;
/** Nothing: shards are free. */
export const NUDGE = 3;
/** Ticket, and the bytes, the value, the error or nothing. */
export const REPLY = 4;
const RESULT = 5;
export const FAILURE = 6;
export const MOVED = 7;

const SMALL_BYTES = 64;

/** Another node, for as long as one session with it lasts. */
export class MemberChannel implements Destination {
  readonly attempts = new PendingCalls<Attempt>();
  readonly stream: BatchSender;
  private readonly outward: RefRewriter;
  private readonly nextTicket: () => number;

  constructor(stream: BatchSender, outward: RefRewriter, nextTicket: () => number) {
    this.outward = outward;
    this.stream = stream;
    this.nextTicket = nextTicket;
  }

  take(attempt: Attempt): void {
    const { request, epoch } = attempt;
    const { kind, to, name, id, payload, parcels, placing } = request;
    const ticket = this.nextTicket();
    this.attempts.add(ticket, attempt);
    let weight = weightOf(payload) + to.address.length;
    for (const parcel of parcels ?? []) weight += weightOf(parcel.payload);
    const batch = this.stream.next(weight);
    if (isMessage(request)) {
      batch.fields.push(MESSAGE, ticket, epoch, kind, to.address, to.capacity, name);
      batch.addBytes(this.outward.value(payload));
      batch.fields.push(id);
      return;
    }
    // No module path crosses a link.
    const sent = placing ? { ...request, placing: { ...placing, source: undefined } } : request;
    batch.fields.push(REQUEST, ticket, epoch, this.outward.request(sent));
  }

  forget(id: string): void {
    this.stream.next(SMALL_BYTES).fields.push(FORGET, id);
  }

  nudge(): void {
    this.stream.next(SMALL_BYTES).fields.push(NUDGE);
  }
}

/** The way back to a node that has asked. */
export interface Answers {
  readonly stream: BatchSender;
  readonly outward: RefRewriter;
  readonly values: Serializer;
  readonly reporter: ErrorReporter;
}

/** An attempt that another node has made. */
export class InboundAttempt implements Attempt {
  readonly request: Request;
  readonly shard: number;
  readonly epoch: number;
  private readonly ticket: number;
  private readonly answers: Answers;

  constructor(ticket: number, epoch: number, request: Request, answers: Answers) {
    this.request = request;
    this.shard = shardOf(request.to.address);
    this.epoch = epoch;
    this.ticket = ticket;
    this.answers = answers;
  }

  /** Lets the coordinator drop the watch of a session that has ended. Other calls are made again. */
  get settled(): boolean {
    return this.request.kind === 'watch' && this.answers.stream.isClosed;
  }

  takeRoom(): number {
    return NO_THREAD;
  }

  answer(failed: boolean, value: unknown): void {
    const { stream, outward, values, reporter } = this.answers;
    const { kind, to, name } = this.request;
    if (stream.isClosed) {
      // Nothing says whether the asker's node will be back to try again.
      if (failed && kind === 'ask') reportLateError(reporter, value, to.address, name);
      return;
    }
    if (!failed && kind === 'ask') {
      const reply = outward.value(value);
      const batch = stream.next(weightOf(reply));
      batch.fields.push(REPLY, this.ticket);
      batch.addBytes(reply);
      return;
    }
    // An error or an outcome may be of any size, and so travels alone.
    const { fields } = stream.next(failed || kind === 'outcome' ? BATCH_BYTES : SMALL_BYTES);
    if (failed) fields.push(FAILURE, this.ticket, values.portable(value));
    else fields.push(RESULT, this.ticket, outward.answer(kind, value));
  }

  moved(): void {
    this.answers.stream.next(SMALL_BYTES).fields.push(MOVED, this.ticket, undefined);
  }
}
