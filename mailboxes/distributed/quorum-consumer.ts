import { MAX_DELAY_MS } from '../options.ts';
import type { Parts } from './backlog.ts';
import { type Block, BlockCursor, endOf, sizeOf } from './blocks.ts';
import { type Message, type MessageOf, refusal } from './messages.ts';
import type { Consumer, ConsumerListener, Endpoint } from './queue.ts';
import { Quorum } from './quorum.ts';
import { MAX_STREAMS } from './replica.ts';

const CONCURRENT_VISITS = 4;

type Answers = ReadonlyMap<string, MessageOf<'found'>>;

/** The consumer's view of one producer. */
interface Stream {
  readonly producer: string;
  /** Records below `mark` are consumed, and those below `next` are fetched or given up. */
  mark: number;
  next: number;
  /** How far each replica has said that its records go. */
  readonly ends: Map<string, number>;
  isBeingVisited: boolean;
  /** The last visit found nothing, so the next includes a replica that has something. */
  wasMissed: boolean;
}

/**
 * The consumer of `quorum`. Replicas tell it when a producer has new records; it visits those
 * producers in turn, reading from a random quorum, and sends its marks to every replica.
 */
export class QuorumConsumer extends BlockCursor implements Consumer, Endpoint {
  heldBytes = 0;
  hurry?: (timeoutMs: number) => void;
  private readonly parts: Parts<ConsumerListener>;
  private readonly replicas: Quorum<MessageOf<'found'>>;
  private readonly streams = new Map<string, Stream>();
  /** Streams that may have more to read, in the order of their turns. */
  private readonly due = new Set<Stream>();
  private readonly ready: { stream: Stream; block: Block; from: number }[] = [];
  private readonly moved = new Set<Stream>();
  /** The replicas that have accepted this epoch. */
  private readonly acceptors = new Set<string>();
  private epoch: number;
  private inHand: Stream | undefined;
  private visits = 0;
  private markingIsScheduled = false;
  private isWaiting = true;
  private closed: Promise<void> | undefined;

  constructor(parts: Parts<ConsumerListener>) {
    super();
    this.parts = parts;
    this.epoch = Math.floor(parts.surroundings.clock.now()) + 1;
    this.replicas = new Quorum(parts.settings, parts.surroundings, {
      probe: (replica) => this.open(replica),
      changed: (node, isReachable) => {
        parts.listener.report({ type: isReachable ? 'replica-resumed' : 'replica-skipped', node });
        if (isReachable) this.revisit(node);
      },
    });
    for (const replica of parts.settings.replicas) this.open(replica);
  }

  get depth(): number {
    let depth = 0;
    for (const { next, ends, mark } of this.streams.values()) {
      depth += Math.max(next, ...ends.values()) - mark;
    }
    return depth;
  }

  get isEmpty(): boolean {
    if (this.closed) return true;
    return this.isInCharge && this.left + this.ready.length + this.visits + this.due.size === 0;
  }

  take(): boolean {
    const next = this.left === 0 && this.ready.shift();
    if (next) {
      this.heldBytes -= sizeOf(next.block);
      this.inHand = next.stream;
      this.enter(next.block, next.from);
      this.startVisits();
    }
    this.isWaiting = this.left === 0;
    return !this.isWaiting;
  }

  release(): void {
    const stream = this.inHand;
    if (!stream) return;
    this.step();
    stream.mark = this.number;
    if (!this.markingIsScheduled) this.scheduleMarking();
    if (this.left > 0) return;
    this.inHand = undefined;
    this.moved.add(stream);
  }

  close({ discard = false }: { discard?: boolean } = {}): Promise<void> {
    if (this.closed) return this.closed;
    const { queue, id: consumer, settings, surroundings } = this.parts;
    this.sendMarks();
    this.dropRecords();
    this.closed = new Promise((resolve) => {
      const finish = (): void => {
        cancel();
        this.replicas.close();
        this.parts.forget();
        resolve();
      };
      const limitMs = Math.min(2 * settings.deadlineMs, MAX_DELAY_MS);
      let cancel = surroundings.clock.after(limitMs, finish);
      this.hurry = (timeoutMs) => {
        if (timeoutMs >= limitMs) return;
        cancel();
        cancel = surroundings.clock.after(timeoutMs, finish);
      };
      if (discard) {
        for (const replica of settings.replicas) {
          surroundings.send(replica, { kind: 'discard', queue, consumer });
        }
        finish();
      } else {
        const message = (call: number): Message => this.marks(call, this.streams.values());
        this.replicas.ask({ everyone: true, message, answered: finish });
      }
    });
    return this.closed;
  }

  receive(from: string, message: Message): void {
    if (!('consumer' in message) || message.consumer !== this.parts.id) return;
    if (!this.parts.settings.replicas.includes(from)) throw refusal('a node that is no replica');
    if (message.kind === 'marked') this.replicas.heard(from, message.call);
    else if (message.kind === 'declined') this.peerDown(from);
    else if (this.closed) return;
    else if (message.kind === 'found') this.replicas.heard(from, message.call, message);
    else if (message.kind === 'notice') this.learn(from, message.producer, 0, message.end);
    else if (message.kind === 'fenced') this.fenced(message.epoch);
    else if (message.kind === 'opened') this.opened(from, message);
    this.carryOn();
  }

  peerDown(node: string): void {
    if (!this.parts.settings.replicas.includes(node)) return;
    for (const { ends } of this.streams.values()) ends.delete(node);
    this.replicas.down(node);
    this.carryOn();
  }

  private get isInCharge(): boolean {
    return this.acceptors.size >= this.parts.settings.quorum;
  }

  private carryOn(): void {
    this.startVisits();
    if (this.isWaiting && this.take()) this.parts.listener.wake();
  }

  private open(replica: string): void {
    const { queue, id: consumer, surroundings } = this.parts;
    surroundings.send(replica, { kind: 'open', queue, consumer, epoch: this.epoch });
  }

  private opened(replica: string, { epoch, streams }: MessageOf<'opened'>): void {
    if (epoch !== this.epoch) return;
    this.acceptors.add(replica);
    for (const { producer, mark, end } of streams) this.learn(replica, producer, mark, end);
    this.replicas.heard(replica, 0);
    this.revisit(replica);
  }

  /** A newcomer outbids whoever was there. A consumer that was in charge has been replaced. */
  private fenced(epoch: number): void {
    if (epoch < this.epoch) return;
    if (this.isInCharge) {
      this.close();
      this.parts.listener.report({ type: 'superseded' });
      return;
    }
    this.epoch = epoch + 1;
    this.acceptors.clear();
    for (const replica of this.parts.settings.replicas) this.open(replica);
  }

  /** A replica is back: it has missed marks, and may hold what nobody else does. */
  private revisit(replica: string): void {
    if (this.closed) return;
    this.parts.surroundings.send(replica, this.marks(0, this.streams.values()));
    for (const stream of this.streams.values()) this.queueIfDue(stream);
  }

  private learn(replica: string, producer: string, mark: number, end: number): void {
    const stream = this.streams.get(producer) ?? this.addStream(producer);
    stream.ends.set(replica, end);
    if (mark > stream.next) {
      // A predecessor got this far, and other replicas may not have heard.
      if (stream.mark === stream.next) stream.mark = mark;
      stream.next = mark;
      this.moved.add(stream);
      if (!this.markingIsScheduled) this.scheduleMarking();
    }
    this.queueIfDue(stream);
  }

  private addStream(producer: string): Stream {
    if (this.streams.size >= MAX_STREAMS) {
      for (const old of this.streams.values()) {
        if (old.mark < old.next || old.isBeingVisited || this.due.has(old)) continue;
        this.streams.delete(old.producer);
        break;
      }
    }
    const ends = new Map<string, number>();
    const stream = { producer, mark: 0, next: 0, ends, isBeingVisited: false, wasMissed: false };
    this.streams.set(producer, stream);
    return stream;
  }

  private holderOf({ ends, next }: Stream): string | undefined {
    for (const [replica, end] of ends) {
      if (end > next && this.replicas.isReachable(replica)) return replica;
    }
    return undefined;
  }

  private queueIfDue(stream: Stream): void {
    if (!stream.isBeingVisited && this.holderOf(stream) !== undefined) this.due.add(stream);
  }

  private startVisits(): void {
    if (!this.isInCharge || this.closed) return;
    for (const stream of this.due) {
      if (this.visits >= CONCURRENT_VISITS || this.heldBytes >= this.parts.settings.prefetchBytes) {
        return;
      }
      this.due.delete(stream);
      const holder = this.holderOf(stream);
      if (holder !== undefined) this.visit(stream, stream.wasMissed ? [holder] : []);
    }
  }

  /**
   * A read that overlaps writes can see a record and miss the one before, even with majorities.
   * But the earlier one was on a whole quorum before the later was sent, so a read begun after
   * seeing the later cannot miss it that way. Only such a read may skip a gap. With majorities it
   * goes to every replica, which also covers for one that has restarted empty.
   */
  private visit(stream: Stream, preferred: string[]): void {
    const { next: start } = stream;
    const { quorum, replicas } = this.parts.settings;
    const finish = (): void => {
      this.visits--;
      stream.isBeingVisited = false;
      stream.wasMissed = stream.next === start;
      this.queueIfDue(stream);
      this.carryOn();
    };
    this.visits++;
    stream.isBeingVisited = true;
    this.read(stream, preferred, false, (answers) => {
      const seen = this.absorb(stream, answers, 0);
      if (seen <= stream.next) finish();
      else {
        this.read(stream, [...answers.keys()], 2 * quorum > replicas.length, (again) => {
          this.absorb(stream, again, seen);
          finish();
        });
      }
    });
  }

  private read(
    { producer, next: from }: Stream,
    preferred: string[],
    everyone: boolean,
    answered: (answers: Answers) => void,
  ): void {
    if (this.closed) return;
    const { queue, id: consumer, settings } = this.parts;
    const maxBytes = Math.ceil(settings.prefetchBytes / CONCURRENT_VISITS);
    const { epoch } = this;
    this.replicas.ask({
      preferred,
      everyone,
      message: (call) => ({ kind: 'read', queue, consumer, epoch, call, producer, from, maxBytes }),
      answered,
    });
  }

  /**
   * Queues the blocks that come next, passing over gaps below `settled`. If a gap stopped it,
   * returns the first record of the latest block seen.
   */
  private absorb(stream: Stream, answers: Answers, settled: number): number {
    // A replica that had more than it sent says nothing of the records past its last block.
    let horizon = Infinity;
    for (const [replica, { blocks, mark, end }] of answers) {
      this.learn(replica, stream.producer, mark, end);
      const sent = blocks.length > 0 ? endOf(blocks[blocks.length - 1]) : end;
      if (sent < end) horizon = Math.min(horizon, sent);
    }
    const blocks = [...answers.values()].flatMap((answer) => answer.blocks);
    blocks.sort((a, b) => a.first - b.first);
    for (const block of blocks) {
      const { producer, next: from } = stream;
      if (this.closed || block.first > horizon) break;
      if (endOf(block) <= from) continue;
      if (block.first > Math.max(from, settled)) return blocks[blocks.length - 1].first;
      stream.next = endOf(block);
      this.ready.push({ stream, block, from });
      this.heldBytes += sizeOf(block);
      if (block.first <= from) continue;
      this.parts.listener.report({
        type: 'gap',
        producer,
        first: from,
        records: block.first - from,
      });
    }
    return 0;
  }

  private scheduleMarking(): void {
    this.markingIsScheduled = true;
    this.parts.surroundings.clock.soon(() => {
      this.markingIsScheduled = false;
      this.sendMarks();
    });
  }

  private sendMarks(): void {
    if (this.inHand) this.moved.add(this.inHand);
    if (this.moved.size === 0) return;
    const message = this.marks(0, this.moved);
    this.moved.clear();
    for (const replica of this.parts.settings.replicas) {
      if (this.replicas.isReachable(replica)) this.parts.surroundings.send(replica, message);
    }
  }

  private marks(call: number, streams: Iterable<Stream>): Message {
    const marks = [...streams].map(({ producer, mark }) => ({ producer, mark }));
    return { kind: 'mark', queue: this.parts.queue, consumer: this.parts.id, call, marks };
  }

  private dropRecords(): void {
    this.ready.length = this.left = this.heldBytes = 0;
    this.inHand = undefined;
    this.replicas.close();
  }
}
