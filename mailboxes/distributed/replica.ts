import { type Block, blocksPast, dropBelow, endOf, totalSizeOf } from './blocks.ts';
import type { MessageOf, MessageTo } from './messages.ts';
import type { QueueEnvironment } from './queue.ts';

/** How many queues, and how many producers over all queues, one node keeps track of. */
export const MAX_STREAMS = 16_384;

/** One producer's records on this replica. */
interface Stream {
  readonly producer: string;
  readonly queue: Queue;
  readonly blocks: Block[];
  bytes: number;
  mark: number;
  /** The one write that waits for room. */
  parked: { readonly from: string; readonly write: MessageOf<'store'> } | undefined;
}

interface Queue {
  readonly name: string;
  readonly streams: Map<string, Stream>;
  /** The consumer with the highest epoch, and its node while that has a session. */
  consumer: string;
  epoch: number;
  node: string | undefined;
}

/** One node's copies of records, for all the queues that name it as a replica. All in memory. */
export class Replica {
  bytes = 0;
  private readonly send: QueueEnvironment['send'];
  private readonly maxBytes: number;
  private readonly queues = new Map<string, Queue>();
  /** Streams that hold only a mark, the longest idle first. They make way for new ones. */
  private readonly idle = new Set<Stream>();
  private streamCount = 0;

  constructor(send: QueueEnvironment['send'], maxBytes: number) {
    this.send = send;
    this.maxBytes = maxBytes;
  }

  receive(from: string, message: MessageTo<'replica'>): void {
    if (message.kind === 'store') {
      this.write(from, message);
      return;
    }
    const queue = this.queueNamed(message.queue);
    if (!queue)
      this.send(from, { kind: 'declined', queue: message.queue, consumer: message.consumer });
    else if (message.kind === 'mark') this.mark(queue, from, message);
    else if (message.kind === 'discard') this.discard(queue, message.consumer);
    else if (!this.admits(queue, from, message)) return;
    else if (message.kind === 'read') this.read(queue, from, message);
    else {
      const streams = [...queue.streams.values()].map((stream) => {
        return { producer: stream.producer, mark: stream.mark, end: endOfStream(stream) };
      });
      const { name, consumer, epoch } = queue;
      this.send(from, { kind: 'opened', queue: name, consumer, epoch, streams });
    }
  }

  peerDown(node: string): void {
    for (const queue of this.queues.values()) {
      if (queue.node === node) queue.node = undefined;
      for (const stream of queue.streams.values()) {
        if (stream.parked?.from === node) stream.parked = undefined;
      }
    }
  }

  /** Keeps all but the latest consumer out. */
  private admits(queue: Queue, from: string, asker: MessageOf<'open' | 'read'>): boolean {
    const { consumer, epoch } = asker;
    if (epoch <= queue.epoch && consumer !== queue.consumer) {
      this.send(from, { kind: 'fenced', queue: queue.name, consumer, epoch: queue.epoch });
      return false;
    }
    if (queue.node !== undefined && consumer !== queue.consumer) {
      this.send(queue.node, { kind: 'fenced', queue: queue.name, consumer: queue.consumer, epoch });
    }
    queue.consumer = consumer;
    queue.epoch = epoch;
    queue.node = from;
    return true;
  }

  /** A write of nothing is a probe. */
  private write(from: string, write: MessageOf<'store'>): void {
    const { producer, call, blocks } = write;
    const queue = blocks.length > 0 && this.queueNamed(write.queue);
    const stream = queue && this.streamOf(queue, producer);
    if (stream) this.store(stream, from, write);
    else if (blocks.length > 0) this.send(from, { kind: 'retry', producer });
    else this.send(from, { kind: 'stored', producer, call });
  }

  /** A stream with nothing in it always takes a batch, so no producer can starve another. */
  private store(stream: Stream, from: string, write: MessageOf<'store'>): void {
    const { producer, queue } = stream;
    let end = endOfStream(stream);
    const fresh = write.blocks.filter((block) => {
      const isFresh = block.first >= end || (stream.blocks.length === 0 && endOf(block) > end);
      if (isFresh) end = endOf(block);
      return isFresh;
    });
    const bytes = totalSizeOf(fresh);
    const isFull =
      end - stream.mark > write.capacity ||
      stream.bytes + bytes > write.capacityBytes ||
      this.bytes + bytes > this.maxBytes;
    stream.parked = undefined;
    if (isFull && fresh.length > 0 && stream.blocks.length > 0) {
      stream.parked = { from, write };
      return;
    }
    for (const block of fresh) stream.blocks.push(block);
    this.account(stream, bytes);
    this.send(from, { kind: 'stored', producer, call: write.call });
    if (queue.node === undefined || fresh.length === 0) return;
    const { name, consumer } = queue;
    this.send(queue.node, { kind: 'notice', queue: name, consumer, producer, end });
  }

  private read({ name, streams }: Queue, from: string, request: MessageOf<'read'>): void {
    const { consumer, call, maxBytes } = request;
    const stream = streams.get(request.producer);
    const { found } = blocksPast(stream?.blocks ?? [], request.from, Infinity, maxBytes, true);
    const [mark, end] = stream ? [stream.mark, endOfStream(stream)] : [0, 0];
    this.send(from, { kind: 'found', queue: name, consumer, call, blocks: found, mark, end });
  }

  private mark(queue: Queue, from: string, { consumer, call, marks }: MessageOf<'mark'>): void {
    for (const { producer, mark } of marks) {
      const stream = this.streamOf(queue, producer);
      if (!stream) continue;
      stream.mark = Math.max(stream.mark, mark);
      this.account(stream, -totalSizeOf(dropBelow(stream.blocks, mark)));
      if (stream.parked) this.store(stream, stream.parked.from, stream.parked.write);
    }
    if (call > 0) this.send(from, { kind: 'marked', queue: queue.name, consumer, call });
  }

  private discard(queue: Queue, consumer: string): void {
    if (queue.consumer !== consumer && queue.consumer !== '') return;
    for (const stream of queue.streams.values()) this.remove(stream);
    this.queues.delete(queue.name);
  }

  private account(stream: Stream, bytes: number): void {
    stream.bytes += bytes;
    this.bytes += bytes;
    this.idle.delete(stream);
    if (stream.blocks.length === 0) this.idle.add(stream);
  }

  private remove(stream: Stream): void {
    this.bytes -= stream.bytes;
    this.idle.delete(stream);
    stream.queue.streams.delete(stream.producer);
    this.streamCount--;
  }

  private queueNamed(name: string): Queue | undefined {
    let queue = this.queues.get(name);
    if (queue) return queue;
    if (this.queues.size === MAX_STREAMS) {
      const unused = [...this.queues.values()].find(
        ({ node, streams }) =>
          node === undefined && [...streams.values()].every((stream) => this.idle.has(stream)),
      );
      if (!unused) return undefined;
      this.discard(unused, unused.consumer);
    }
    queue = { name, streams: new Map(), consumer: '', epoch: 0, node: undefined };
    this.queues.set(name, queue);
    return queue;
  }

  private streamOf(queue: Queue, producer: string): Stream | undefined {
    let stream = queue.streams.get(producer);
    if (stream) return stream;
    if (this.streamCount === MAX_STREAMS) {
      const [oldest] = this.idle;
      if (!oldest) return undefined;
      this.remove(oldest);
    }
    stream = { producer, queue, blocks: [], bytes: 0, mark: 0, parked: undefined };
    queue.streams.set(producer, stream);
    this.streamCount++;
    return stream;
  }
}

function endOfStream({ blocks, mark }: Stream): number {
  return blocks.length > 0 ? endOf(blocks[blocks.length - 1]) : mark;
}
