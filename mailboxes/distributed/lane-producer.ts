import { blocksPast, endOf } from './blocks.ts';
import { restMs } from './deadlines.ts';
import { ltqueue } from './ltqueue.ts';
import { type Message, type MessageOf, refusal } from './messages.ts';
import { type Parts, ProducerBase } from './producer-base.ts';
import type { CloseReason, ProducerListener } from './queue.ts';
import {
  type Batch,
  MAX_BLOCKS_PER_ENQUEUE,
  MAX_PRODUCERS,
  type Merge,
  type Trips,
} from './remote-memory.ts';
import { slotqueue } from './slotqueue.ts';

/**
 * A lane on its sender's node. It runs one enqueue at a time, for everything then pending, and
 * serves the consumer's fetches. When a session is lost it joins again, and the consumer's indices
 * say whether the enqueue under way took effect. If not, it is begun afresh.
 */
export class LaneProducer extends ProducerBase {
  private readonly home: string;
  private state: 'apart' | 'resting' | 'joining' | 'joined' = 'apart';
  private merge: Merge = slotqueue;
  private rank = 0;
  /** Records below this number have been offered to the consumer. */
  private offered = 0;
  /** The batch of the enqueue under way, or of the one that a lost session cut short. */
  private batch: Batch | undefined;
  /** Records below this number are announced to the present consumer. */
  private announced = 0;
  private enqueue: Trips | undefined;
  private awaitedResults = 0;
  private failures = 0;
  private cancelRest: (() => void) | undefined;

  constructor(parts: Parts<ProducerListener>, home: string) {
    super(parts);
    this.home = home;
  }

  receive(from: string, message: Message): void {
    if (from !== this.home) throw refusal('a message from a node that is not its consumer’s');
    if (message.kind === 'dismiss') {
      if (message.isSettled) this.exposed = 0;
      this.shut(message.isCrowded ? 'crowded' : 'consumer-gone');
    } else if (message.kind === 'joined' && this.state === 'joining') this.joined(message);
    else if (this.state !== 'joined') throw refusal(`a '${message.kind}' before joining`);
    else if (message.kind === 'results') this.resume(message.values);
    else if (message.kind === 'fetch') this.serve(message);
    else if (message.kind === 'free') this.freeBelow(this.checked(message.first));
    else throw refusal(`a '${message.kind}' to a lane`);
  }

  peerDown(node: string, isGone: boolean): void {
    if (node !== this.home || this.state === 'apart') return;
    if (isGone) {
      this.shut('consumer-gone');
      return;
    }
    this.enqueue = undefined;
    this.state = 'resting';
    this.cancelRest?.();
    this.cancelRest = this.parts.env.clock.after(restMs(++this.failures), () => {
      this.state = 'apart';
      this.work();
    });
  }

  protected work(): void {
    if (this.state === 'apart' && Math.min(this.freed, this.enqueued) < this.published) {
      this.state = 'joining';
      const { queue, id: producer, run } = this.parts;
      this.send({ kind: 'join', queue, producer, run, first: this.exposed });
    } else if (this.state === 'joined' && !this.enqueue && this.announced < this.published) {
      this.enqueue = this.enqueuePending();
      this.awaitedResults = 0;
      this.resume([]);
    }
  }

  protected stop(reason: CloseReason): void {
    this.cancelRest?.();
    if (reason !== 'closed' || (this.state !== 'joined' && this.state !== 'joining')) return;
    this.send({ kind: 'leave', queue: this.parts.queue, producer: this.parts.id });
  }

  private *enqueuePending(): Trips {
    // Sealed first: a record may only bear a timestamp drawn after it was published.
    this.seal();
    const start = this.blocks.findLastIndex(({ first }) => first < this.announced) + 1;
    const blocks = this.blocks.slice(start, start + MAX_BLOCKS_PER_ENQUEUE);
    this.offered = endOf(blocks[blocks.length - 1]);
    this.batch = {
      blocks: blocks.length,
      last: this.offered,
      stamp(first: number): void {
        for (const [index, block] of blocks.entries()) block.timestamp = first + index;
      },
    };
    yield* this.merge.enqueue(this.rank, this.batch);
    this.batch = undefined;
    this.announced = this.offered;
  }

  private resume(results: readonly number[]): void {
    if (!this.enqueue || results.length !== this.awaitedResults) {
      throw refusal('results that answer no request');
    }
    const { done, value: trip } = this.enqueue.next(results);
    if (!done) {
      this.awaitedResults = trip.length;
      const { queue, id: producer } = this.parts;
      this.send({ kind: 'operate', queue, producer, operations: trip.flat() });
      return;
    }
    this.enqueue = undefined;
    this.enqueued = Math.max(this.enqueued, this.announced);
    this.work();
    this.parts.listener.progress();
  }

  private joined({ rank, start, first, last, drawn, hasTree }: MessageOf<'joined'>): void {
    const isInOrder =
      start <= first && this.freed <= first && first <= last && last <= this.offered;
    if (rank >= MAX_PRODUCERS || !isInOrder) throw refusal('indices that do not fit its lane');
    this.checked(first);
    this.state = 'joined';
    this.failures = 0;
    this.rank = rank;
    this.merge = hasTree ? ltqueue : slotqueue;
    if (last === this.batch?.last) this.batch.stamp(drawn);
    this.batch = undefined;
    this.offered = this.announced = last;
    this.enqueued = Math.max(this.enqueued, last);
    // A consumer that does not know what became of fetched records is not offered them again.
    this.loseBelow(start, 'unknown');
    this.freeBelow(first);
    if (this.closed) return;
    this.work();
    this.announceRoom();
  }

  private serve({ from, to, maxBytes, atLeastOne }: MessageOf<'fetch'>): void {
    if (from < this.freed || from >= to || to > this.offered) {
      throw refusal(`a fetch out of bounds, of records ${from} to ${to}`);
    }
    const { found, next } = blocksPast(this.blocks, from, to, maxBytes, atLeastOne);
    if (found.length > 0) this.exposed = Math.max(this.exposed, endOf(found[found.length - 1]));
    const { queue, id: producer } = this.parts;
    const nextTimestamp = next?.timestamp ?? 0;
    this.send({ kind: 'fetched', queue, producer, blocks: found, nextTimestamp });
  }

  private checked(first: number): number {
    if (first > this.exposed) throw refusal(`to free ${first} records, more than were fetched`);
    return first;
  }

  private send(message: Message): void {
    this.parts.env.send(this.home, message);
  }
}
