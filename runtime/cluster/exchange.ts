import * as is from '../../mailboxes/options.ts';
import { shardOf } from '../../mailboxes/recoverable/postgres/rows.ts';
import { type Customs, customsFor } from '../nodes/customs.ts';
import type { Node } from '../nodes/node.ts';
import { type Procedure, procedure } from '../nodes/procedures.ts';
import type { Caller } from '../nodes/reception.ts';
import type { Values } from '../placement/values.ts';
import { NO_THREAD } from '../recovery/ledger/mail.ts';
import { isMessage, locatorOf, type Request, weightOf } from '../recovery/protocol.ts';
import { fromPeer } from '../recovery/switchboard.ts';
import { type Bundle, BundleReader, malformed, renewed } from './bundle.ts';
import type { Attempt, Destination } from './estate.ts';
import { BUNDLE_BYTES, Stream } from './stream.ts';

// The first field of a record, and the fields that follow it.
/** Ticket, epoch, kind, address, capacity, name, id, payload. */
const MESSAGE = 0;
/** Ticket, epoch, any other request. */
const REQUEST = 1;
/** The retry id of a call that is over. */
const FORGET = 2;
/** Nothing: shards are free. */
const NUDGE = 3;
/** Ticket, and the bytes, the value, the error or nothing. */
const REPLY = 4;
const RESULT = 5;
const FAILURE = 6;
const MOVED = 7;

const RULES = {
  fields: is.rule('an array', Array.isArray),
  bytes: is.rule('bytes', (value) => value instanceof Uint8Array),
};
const ASKS = procedure<Bundle>('cluster-asks', RULES);
const ANSWERS = procedure<Bundle>('cluster-answers', RULES);

const SMALL_BYTES = 64;

/** What an exchange needs from the rest of its node. */
export interface Counterpart {
  /** This node's own shards. */
  readonly home: Destination;
  hurry(): void;
  broken(destination: Destination): void;
  /** A call to another node failed after its caller had stopped waiting. */
  unheard(request: Request, error: unknown): void;
}

/** Another node, for as long as one session with it lasts. */
class Remote implements Destination {
  attempts = new Map<number, Attempt>();
  readonly stream: Stream;
  private readonly outward: Customs;
  private readonly nextTicket: () => number;

  constructor(stream: Stream, outward: Customs, nextTicket: () => number) {
    this.outward = outward;
    this.stream = stream;
    this.nextTicket = nextTicket;
  }

  take(attempt: Attempt): void {
    const { request, epoch } = attempt;
    const { kind, to, name, id, payload, parcels, placing } = request;
    const ticket = this.nextTicket();
    this.attempts.set(ticket, attempt);
    let weight = weightOf(payload) + to.address.length;
    for (const parcel of parcels ?? []) weight += weightOf(parcel.payload);
    const bundle = this.stream.next(weight);
    if (isMessage(request)) {
      bundle.fields.push(MESSAGE, ticket, epoch, kind, to.address, to.capacity, name, id);
      bundle.addBytes(this.outward.value(payload));
      return;
    }
    // No module path crosses a link.
    const sent = placing ? { ...request, placing: { ...placing, source: undefined } } : request;
    bundle.fields.push(REQUEST, ticket, epoch, this.outward.request(sent));
  }

  forget(id: string): void {
    this.stream.next(SMALL_BYTES).fields.push(FORGET, id);
  }
}

/** Carries attempts to other nodes and answers back, over the links of the main thread. */
export class Exchange {
  private readonly node: Node;
  private readonly values: Values;
  private readonly counterpart: Counterpart;
  private readonly remotes = new Map<string, Remote>();
  private readonly answers = new WeakMap<Caller, Answers>();
  private readonly outward: Customs;
  private readonly inward: Customs;
  private tickets = 0;

  constructor(node: Node, values: Values, counterpart: Counterpart) {
    this.node = node;
    this.values = values;
    this.counterpart = counterpart;
    const { outward, inward } = customsFor(node.outpost.refs);
    this.outward = outward;
    this.inward = inward;
    node.provide(ASKS, (bundle, caller) => this.hearAsks(new BundleReader(bundle), caller));
    node.provide(ANSWERS, (bundle, caller) => this.hearAnswers(new BundleReader(bundle), caller));
    node.onDown.push((name) => this.part(name));
  }

  /** Dials nothing until there is something to send. */
  reach(name: string, url: string): Remote {
    this.node.learn(name, url);
    let remote = this.remotes.get(name);
    if (remote === undefined) {
      const stream = this.streamTo(name, ASKS, () => this.part(name));
      remote = new Remote(stream, this.outward, () => ++this.tickets);
      this.remotes.set(name, remote);
    }
    return remote;
  }

  /** Has a node survey the cluster now, rather than at its next time. */
  nudge(name: string, url: string): void {
    this.reach(name, url).stream.next(SMALL_BYTES).fields.push(NUDGE);
  }

  private part(name: string): void {
    const remote = this.remotes.get(name);
    if (remote === undefined) return;
    this.remotes.delete(name);
    remote.stream.close();
    this.counterpart.broken(remote);
  }

  private streamTo(name: string, carrier: Procedure<Bundle>, onBroken: () => void): Stream {
    return new Stream(async (bundle) => this.node.call(name, carrier, bundle), onBroken);
  }

  private hearAsks(reader: BundleReader, caller: Caller): void {
    const { home } = this.counterpart;
    const answers = this.answersTo(caller);
    while (reader.hasMore) {
      const record = reader.count();
      if (record > NUDGE) throw malformed();
      if (record === NUDGE) this.counterpart.hurry();
      else if (record === FORGET) home.forget(reader.next());
      else {
        const ticket = reader.count();
        const epoch = reader.count();
        const request = fromPeer(record === MESSAGE ? readMessage(reader) : reader.next());
        home.take(new Guest(ticket, epoch, this.inward.request(request), answers));
      }
    }
  }

  private hearAnswers(reader: BundleReader, { node }: Caller): void {
    const remote = this.remotes.get(node);
    let count = 0;
    for (; reader.hasMore; count++) {
      const record = reader.count();
      if (record < REPLY || record > MOVED) throw malformed();
      const ticket = reader.count();
      const value = record === REPLY ? reader.bytes() : reader.next();
      const attempt = remote?.attempts.get(ticket);
      if (attempt === undefined) continue;
      remote?.attempts.delete(ticket);
      if (record === FAILURE && attempt.settled) this.counterpart.unheard(attempt.request, value);
      if (record === MOVED) attempt.moved();
      else if (record === FAILURE) attempt.answer(true, value);
      else attempt.answer(false, this.inward.answer(attempt.request.kind, value));
    }
    if (remote) remote.attempts = renewed(remote.attempts, count);
  }

  private answersTo(caller: Caller): Answers {
    let answers = this.answers.get(caller);
    if (answers === undefined) {
      // A session that ends takes its answers with it, and the caller asks again.
      const stream = this.streamTo(caller.node, ANSWERS, () => stream.close());
      caller.onLeave.add(() => stream.close());
      answers = { stream, outward: this.outward, values: this.values };
      this.answers.set(caller, answers);
    }
    return answers;
  }
}

/** The way back to a node that has asked. */
interface Answers {
  readonly stream: Stream;
  readonly outward: Customs;
  readonly values: Values;
}

/** An attempt that another node has made. */
class Guest implements Attempt {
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

  takeRoom(): number {
    return NO_THREAD;
  }

  answer(failed: boolean, value: unknown): void {
    const { stream, outward, values } = this.answers;
    const { kind } = this.request;
    if (!failed && kind === 'ask') {
      const reply = outward.value(value);
      const bundle = stream.next(weightOf(reply));
      bundle.fields.push(REPLY, this.ticket);
      bundle.addBytes(reply);
      return;
    }
    // An error or an outcome may be of any size, and so travels alone.
    const { fields } = stream.next(failed || kind === 'outcome' ? BUNDLE_BYTES : SMALL_BYTES);
    if (failed) fields.push(FAILURE, this.ticket, values.portable(value));
    else fields.push(RESULT, this.ticket, outward.answer(kind, value));
  }

  moved(): void {
    this.answers.stream.next(SMALL_BYTES).fields.push(MOVED, this.ticket, undefined);
  }
}

const readMessage = (reader: BundleReader): Request => ({
  kind: reader.next(),
  to: locatorOf(reader.next(), reader.next()),
  name: reader.next(),
  id: reader.next(),
  payload: reader.bytes(),
});
