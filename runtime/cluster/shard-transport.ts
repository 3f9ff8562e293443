import * as is from '../../mailboxes/validation.ts';
import { type ErrorReporter, reportLateError } from '../messaging/late-errors.ts';
import type { Serializer } from '../messaging/serializer.ts';
import { isMessage, locatorOf, type Request } from '../persistence/protocol.ts';
import { fromPeer } from '../persistence/request-router.ts';
import type { Node } from '../remote/node.ts';
import { RefRewriter, rewritersFor } from '../remote/ref-rewriter.ts';
import { type Procedure, procedure } from '../remote/rpc.ts';
import type { Caller } from '../remote/rpc-server.ts';
import { BatchSender } from './batch-sender.ts';
import {
  type Answers,
  FAILURE,
  FORGET,
  InboundAttempt,
  MESSAGE,
  MemberChannel,
  MOVED,
  NUDGE,
  REPLY,
} from './member-channel.ts';
import { BatchReader, malformed, type RecordBatch } from './record-batch.ts';
import type { Destination } from './shard-host.ts';

const RULES = {
  fields: is.rule('an array', Array.isArray),
  bytes: is.rule('bytes', (value) => value instanceof Uint8Array),
};
const ASKS = procedure<RecordBatch>('cluster-asks', RULES);
const ANSWERS = procedure<RecordBatch>('cluster-answers', RULES);

/** What a transport needs from the rest of its node. */
interface TransportListener {
  /** This node's own shards. */
  readonly home: Destination;
  hurry(): void;
  broken(destination: Destination): void;
  /** The session has ended of a node that had made attempts here. */
  callerLeft(): void;
}

/** Carries attempts to other nodes and answers back, over the links of the main thread. */
export class ShardTransport {
  private readonly node: Node;
  private readonly values: Serializer;
  private readonly reporter: ErrorReporter;
  private readonly listener: TransportListener;
  private readonly remotes = new Map<string, MemberChannel>();
  private readonly answers = new WeakMap<Caller, Answers>();
  private readonly outward: RefRewriter;
  private readonly inward: RefRewriter;
  private tickets = 0;

  constructor(node: Node, values: Serializer, listener: TransportListener) {
    this.node = node;
    this.values = values;
    this.reporter = node.refProvider.runtime.env.hooks;
    this.listener = listener;
    const { refs } = node.refProvider;
    this.outward = rewritersFor(refs).outward;
    // This node's own refs keep their seals too, since the entity that stores one may move away.
    this.inward = new RefRewriter((wire) => refs.seal(refs.check(wire)));
    node.provide(ASKS, (batch, caller) => this.receiveAsks(new BatchReader(batch), caller));
    node.provide(ANSWERS, (batch, caller) => this.receiveAnswers(new BatchReader(batch), caller));
    node.isClustered = true;
    node.onDown.push((name) => this.part(name));
  }

  /** Dials nothing until there is something to send. */
  reach(name: string, url: string): MemberChannel {
    this.node.learn(name, url);
    let remote = this.remotes.get(name);
    if (remote === undefined) {
      const stream = this.streamTo(name, ASKS, () => this.part(name));
      remote = new MemberChannel(stream, this.outward, () => ++this.tickets);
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
    this.listener.broken(remote);
  }

  private streamTo(
    name: string,
    carrier: Procedure<RecordBatch>,
    onBroken: () => void,
  ): BatchSender {
    return new BatchSender(async (batch) => this.node.call(name, carrier, batch), onBroken);
  }

  private receiveAsks(reader: BatchReader, caller: Caller): void {
    const { inward } = this;
    const { home } = this.listener;
    const answers = this.answersTo(caller);
    while (reader.hasMore) {
      const record = reader.count();
      if (record > NUDGE) throw malformed();
      if (record === NUDGE) this.listener.hurry();
      else if (record === FORGET) home.forget(reader.text());
      else {
        const ticket = reader.count();
        const epoch = reader.count();
        const request =
          record === MESSAGE
            ? readMessage(reader, inward)
            : inward.request(fromPeer(reader.next()));
        home.take(new InboundAttempt(ticket, epoch, request, answers));
      }
    }
  }

  private receiveAnswers(reader: BatchReader, { node }: Caller): void {
    const remote = this.remotes.get(node);
    while (reader.hasMore) {
      const record = reader.count();
      if (record < REPLY || record > MOVED) throw malformed();
      const ticket = reader.count();
      const value = record === REPLY ? reader.bytes() : reader.next();
      const attempt = remote?.attempts.take(ticket);
      if (attempt === undefined) continue;
      if (record === FAILURE && attempt.settled) {
        const { to, name } = attempt.request;
        reportLateError(this.reporter, value, to.address, name);
      }
      if (record === MOVED) attempt.moved();
      else if (record === FAILURE) attempt.answer(true, value);
      else attempt.answer(false, this.inward.answer(attempt.request.kind, value));
    }
  }

  private answersTo(caller: Caller): Answers {
    let answers = this.answers.get(caller);
    if (answers === undefined) {
      // A session that ends takes its answers with it, and the caller asks again.
      const stream = this.streamTo(caller.node, ANSWERS, () => stream.close());
      caller.onLeave.add(() => {
        stream.close();
        this.listener.callerLeft();
      });
      answers = { stream, outward: this.outward, values: this.values, reporter: this.reporter };
      this.answers.set(caller, answers);
    }
    return answers;
  }
}

/** Checks the fields as it reads them, which spares each message the copies that `fromPeer` makes. */
function readMessage(reader: BatchReader, rewriter: RefRewriter): Request {
  const request: Request = {
    kind: reader.next(),
    to: locatorOf(reader.text(), reader.next()),
    name: reader.text(),
    payload: rewriter.value(reader.bytes()),
    id: reader.text(),
  };
  const { capacity = 0 } = request.to;
  if (!isMessage(request) || typeof capacity !== 'number') throw malformed();
  return request;
}
