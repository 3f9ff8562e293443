import * as is from '../../mailboxes/validation.ts';
import type { Values } from '../messaging/serializer.ts';
import { isMessage, locatorOf, type Request } from '../persistence/protocol.ts';
import { fromPeer } from '../persistence/request-router.ts';
import type { Node } from '../remote/node.ts';
import { Customs, customsFor } from '../remote/ref-rewriter.ts';
import { type Procedure, procedure } from '../remote/rpc.ts';
import type { Caller } from '../remote/rpc-server.ts';
import { Stream } from './batch-sender.ts';
import {
  type Answers,
  FAILURE,
  FORGET,
  Guest,
  MESSAGE,
  MOVED,
  NUDGE,
  REPLY,
  Remote,
} from './member-channel.ts';
import { type Bundle, BundleReader, malformed, renewed } from './record-batch.ts';
import type { Destination } from './shard-host.ts';

const RULES = {
  fields: is.rule('an array', Array.isArray),
  bytes: is.rule('bytes', (value) => value instanceof Uint8Array),
};
const ASKS = procedure<Bundle>('cluster-asks', RULES);
const ANSWERS = procedure<Bundle>('cluster-answers', RULES);

/** What an exchange needs from the rest of its node. */
interface Counterpart {
  /** This node's own shards. */
  readonly home: Destination;
  hurry(): void;
  broken(destination: Destination): void;
  /** A call to another node failed after its caller had stopped waiting. */
  unheard(request: Request, error: unknown): void;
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
    const { refs } = node.outpost;
    this.outward = customsFor(refs).outward;
    // This node's own refs keep their seals too, since the entity that stores one may move away.
    this.inward = new Customs((wire) => refs.seal(refs.check(wire)));
    node.provide(ASKS, (bundle, caller) => this.hearAsks(new BundleReader(bundle), caller));
    node.provide(ANSWERS, (bundle, caller) => this.hearAnswers(new BundleReader(bundle), caller));
    node.isClustered = true;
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
    this.reach(name, url).nudge();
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
    const { inward } = this;
    const { home } = this.counterpart;
    const answers = this.answersTo(caller);
    while (reader.hasMore) {
      const record = reader.count();
      if (record > NUDGE) throw malformed();
      if (record === NUDGE) this.counterpart.hurry();
      else if (record === FORGET) home.forget(reader.text());
      else {
        const ticket = reader.count();
        const epoch = reader.count();
        const request =
          record === MESSAGE
            ? readMessage(reader, inward)
            : inward.request(fromPeer(reader.next()));
        home.take(new Guest(ticket, epoch, request, answers));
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

/** Checks the fields as it reads them, which spares each message the copies that `fromPeer` makes. */
function readMessage(reader: BundleReader, customs: Customs): Request {
  const request: Request = {
    kind: reader.next(),
    to: locatorOf(reader.text(), reader.next()),
    name: reader.text(),
    payload: customs.value(reader.bytes()),
    id: reader.text(),
  };
  const { capacity = 0 } = request.to;
  if (!isMessage(request) || typeof capacity !== 'number') throw malformed();
  return request;
}
