import { MAX_DELAY_MS } from '../validation.ts';
import { BlockCursor } from './blocks.ts';
import { type Message, type MessageOf, refusal } from './messages.ts';
import type { Parts } from './producer-base.ts';
import type { Consumer, ConsumerListener, Endpoint } from './queue.ts';
import { Quorum } from './quorum.ts';
import { QuorumReader, type Stream } from './quorum-reader.ts';

const tailOf = ({ next, ends }: Stream): number => Math.max(next, ...ends.values());

/**
 * The consumer of `quorum`. It takes charge of the queue by having a quorum accept its epoch, hands
 * out what its visits find, and sends its marks to every replica.
 */
export class QuorumConsumer extends BlockCursor implements Consumer, Endpoint {
  epoch: number;
  hurry?: (timeoutMs: number) => void;
  private readonly parts: Parts<ConsumerListener>;
  private readonly replicas: Quorum<MessageOf<'found'>>;
  private readonly reader: QuorumReader;
  private readonly moved = new Set<Stream>();
  /** The replicas that have accepted this epoch. */
  private readonly acceptors = new Set<string>();
  private inHand: Stream | undefined;
  private markingIsScheduled = false;
  private isWaiting = true;
  private closed: Promise<void> | undefined;

  constructor(parts: Parts<ConsumerListener>) {
    super();
    this.parts = parts;
    this.epoch = Math.floor(parts.env.clock.now()) + 1;
    this.replicas = new Quorum(parts.settings, parts.env, {
      probe: (replica) => this.open(replica),
      changed: (node, isReachable) => {
        parts.listener.report({ type: isReachable ? 'replica-resumed' : 'replica-skipped', node });
        if (isReachable) this.revisit(node);
      },
    });
    this.reader = new QuorumReader(parts, this.replicas, this);
    for (const replica of parts.settings.replicas) this.open(replica);
  }

  get heldBytes(): number {
    return this.reader.heldBytes;
  }

  get depth(): number {
    let depth = 0;
    for (const stream of this.reader.streams.values()) depth += tailOf(stream) - stream.mark;
    return depth;
  }

  get isEmpty(): boolean {
    if (this.closed) return true;
    return this.isInCharge && this.left === 0 && this.reader.isIdle;
  }

  take(): boolean {
    const next = this.left === 0 && this.reader.take();
    if (next) {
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

  barrier(): () => boolean {
    const { reader } = this;
    const tails = Array.from(reader.streams.values(), (stream) => ({
      stream,
      end: tailOf(stream),
    }));
    const hasMore = (stream: Stream): boolean => stream === this.inHand || reader.hasMore(stream);
    return () => tails.every(({ stream, end }) => stream.mark >= end || !hasMore(stream));
  }

  /** A replica's answer comes after its notices of all that it had stored. */
  catchUp(done: () => void): void {
    const { quorum, replicas } = this.parts.settings;
    if (this.closed) done();
    else {
      const everyone = 2 * quorum <= replicas.length;
      this.replicas.ask({ everyone, message: (call) => this.marks(call, []), answered: done });
    }
  }

  close({ discard = false }: { discard?: boolean } = {}): Promise<void> {
    if (this.closed) return this.closed;
    const { queue, id: consumer, settings, env } = this.parts;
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
      let cancel = env.clock.after(limitMs, finish);
      this.hurry = (timeoutMs) => {
        if (timeoutMs >= limitMs) return;
        cancel();
        cancel = env.clock.after(timeoutMs, finish);
      };
      if (discard) {
        for (const replica of settings.replicas) {
          env.send(replica, { kind: 'discard', queue, consumer });
        }
        finish();
      } else {
        const message = (call: number): Message => this.marks(call, this.reader.streams.values());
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
    else if (message.kind === 'notice') this.reader.learn(from, message.producer, 0, message.end);
    else if (message.kind === 'fenced') this.fenced(message.epoch);
    else if (message.kind === 'opened') this.opened(from, message);
    this.carryOn();
  }

  peerDown(node: string): void {
    if (!this.parts.settings.replicas.includes(node)) return;
    for (const { ends } of this.reader.streams.values()) ends.delete(node);
    this.replicas.down(node);
    this.carryOn();
  }

  carryOn(): void {
    this.startVisits();
    if (this.isWaiting && this.take()) this.parts.listener.wake();
  }

  markMoved(stream: Stream): void {
    this.moved.add(stream);
    if (!this.markingIsScheduled) this.scheduleMarking();
  }

  private get isInCharge(): boolean {
    return this.acceptors.size >= this.parts.settings.quorum;
  }

  private open(replica: string): void {
    const { queue, id: consumer, env } = this.parts;
    env.send(replica, { kind: 'open', queue, consumer, epoch: this.epoch });
  }

  private opened(replica: string, { epoch, streams }: MessageOf<'opened'>): void {
    if (epoch !== this.epoch) return;
    this.acceptors.add(replica);
    for (const { producer, mark, end } of streams) this.reader.learn(replica, producer, mark, end);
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
    this.parts.env.send(replica, this.marks(0, this.reader.streams.values()));
    for (const stream of this.reader.streams.values()) this.reader.queueIfDue(stream);
  }

  private startVisits(): void {
    if (this.isInCharge && !this.closed) this.reader.start();
  }

  private scheduleMarking(): void {
    this.markingIsScheduled = true;
    this.parts.env.clock.soon(() => {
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
      if (this.replicas.isReachable(replica)) this.parts.env.send(replica, message);
    }
  }

  private marks(call: number, streams: Iterable<Stream>): Message {
    const marks = [...streams].map(({ producer, mark }) => ({ producer, mark }));
    return { kind: 'mark', queue: this.parts.queue, consumer: this.parts.id, call, marks };
  }

  private dropRecords(): void {
    this.reader.close();
    this.left = 0;
    this.inHand = undefined;
    this.replicas.close();
  }
}
