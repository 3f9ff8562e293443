import { type Block, endOf, sizeOf } from './blocks.ts';
import type { MessageOf } from './messages.ts';
import type { Parts } from './producer-base.ts';
import type { ConsumerListener } from './queue.ts';
import type { Quorum } from './quorum.ts';
import { MAX_STREAMS } from './replica.ts';

const CONCURRENT_VISITS = 4;

type Answers = ReadonlyMap<string, MessageOf<'found'>>;

/** The consumer's view of one producer. */
export interface Stream {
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

/** A block that is next in its stream, from record number `from` on. */
interface Ready {
  readonly stream: Stream;
  readonly block: Block;
  readonly from: number;
}

/** The consumer on whose behalf the visits are made. */
interface ReaderListener {
  readonly epoch: number;
  /** A visit has ended. */
  carryOn(): void;
  /** The replicas should hear of this stream's mark. */
  markMoved(stream: Stream): void;
}

/** Reads each producer's new records from a random quorum, in turn, and puts them in its order. */
export class QuorumReader {
  /** Read, and not yet taken. */
  heldBytes = 0;
  readonly streams = new Map<string, Stream>();
  private readonly parts: Parts<ConsumerListener>;
  private readonly replicas: Quorum<MessageOf<'found'>>;
  private readonly visitor: ReaderListener;
  /** Streams that may have more to read, in the order of their turns. */
  private readonly due = new Set<Stream>();
  private readonly ready: Ready[] = [];
  private underWay = 0;
  private closed = false;

  constructor(
    parts: Parts<ConsumerListener>,
    replicas: Quorum<MessageOf<'found'>>,
    visitor: ReaderListener,
  ) {
    this.parts = parts;
    this.replicas = replicas;
    this.visitor = visitor;
  }

  /** True when nothing has been read, is being read, or is due to be. */
  get isIdle(): boolean {
    return this.ready.length + this.underWay + this.due.size === 0;
  }

  /** The opposite of `isIdle`, for one stream. */
  hasMore(stream: Stream): boolean {
    return (
      stream.isBeingVisited ||
      this.due.has(stream) ||
      this.ready.some((ready) => ready.stream === stream)
    );
  }

  take(): Ready | undefined {
    const next = this.ready.shift();
    if (next) this.heldBytes -= sizeOf(next.block);
    return next;
  }

  close(): void {
    this.closed = true;
    this.ready.length = this.heldBytes = 0;
  }

  /** Notes how far `replica` says that a producer's records are consumed, and how far they go. */
  learn(replica: string, producer: string, mark: number, end: number): void {
    const stream = this.streams.get(producer) ?? this.addStream(producer);
    stream.ends.set(replica, end);
    if (mark > stream.next) {
      // A predecessor got this far, and other replicas may not have heard.
      if (stream.mark === stream.next) stream.mark = mark;
      stream.next = mark;
      this.visitor.markMoved(stream);
    }
    this.queueIfDue(stream);
  }

  queueIfDue(stream: Stream): void {
    if (!stream.isBeingVisited && this.holderOf(stream) !== undefined) this.due.add(stream);
  }

  /** Begins the visits that are due, as far as there is room. */
  start(): void {
    for (const stream of this.due) {
      if (
        this.underWay >= CONCURRENT_VISITS ||
        this.heldBytes >= this.parts.settings.prefetchBytes
      ) {
        return;
      }
      this.due.delete(stream);
      const holder = this.holderOf(stream);
      if (holder !== undefined) this.visit(stream, stream.wasMissed ? [holder] : []);
    }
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
      this.underWay--;
      stream.isBeingVisited = false;
      stream.wasMissed = stream.next === start;
      this.queueIfDue(stream);
      this.visitor.carryOn();
    };
    this.underWay++;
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
    const { epoch } = this.visitor;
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
}
