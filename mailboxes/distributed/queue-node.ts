import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../errors.ts';
import { clearTimeout, setImmediate, setTimeout } from '../timers.ts';
import { checkValue, rule, show } from '../validation.ts';
import { LaneConsumer } from './lane-consumer.ts';
import { LaneProducer } from './lane-producer.ts';
import { checkMessage, isFor, MAX_ID_LENGTH, type Message } from './messages.ts';
import type { QueueSettings } from './options.ts';
import type { Parts } from './producer-base.ts';
import type {
  Clock,
  Consumer,
  ConsumerListener,
  Endpoint,
  Producer,
  ProducerListener,
  QueueEnvironment,
} from './queue.ts';
import { QuorumConsumer } from './quorum-consumer.ts';
import { QuorumProducer } from './quorum-producer.ts';
import { Replica } from './replica.ts';

export interface QueueNodeOptions extends Partial<QueueEnvironment> {
  readonly name: string;
  /** Never called for this node's own name. */
  send(node: string, message: Message): void;
  /** What this node holds as a replica before writers wait. Default 256 MiB. */
  readonly replicaBytes?: number;
}

const realClock: Clock = {
  now: () => Date.now(),
  soon: (task) => setImmediate(task),
  after(delayMs, task) {
    const timer = setTimeout(task, delayMs);
    return () => clearTimeout(timer);
  },
};

const queueName = rule(
  `a string of at most ${MAX_ID_LENGTH} characters`,
  (value) => typeof value === 'string' && value.length <= MAX_ID_LENGTH,
);

/** One node's part in all distributed queues: its consumers, its producers and its replica. */
export class QueueNode {
  private readonly run = randomUUID();
  private readonly env: QueueEnvironment;
  private readonly consumers = new Map<string, Endpoint>();
  private readonly producers = new Map<string, Endpoint>();
  private readonly replica: Replica;

  constructor(options: QueueNodeOptions) {
    const { name, clock = realClock, random = Math.random, replicaBytes = 256 * 2 ** 20 } = options;
    const send = (node: string, message: Message): void => {
      if (node === name) clock.soon(() => this.route(name, message));
      else options.send(node, message);
    };
    this.env = { send, clock, random };
    this.replica = new Replica(send, replicaBytes);
  }

  /** The bytes that this node holds as a replica. */
  get replicaBytes(): number {
    return this.replica.bytes;
  }

  /** Becomes the consumer of `queue`. Under `quorum` it takes over from any earlier one. */
  consume(queue: string, settings: QueueSettings, listener: ConsumerListener): Consumer {
    if (this.consumers.has(queue)) {
      throw new PostlaneError(
        'NAME_TAKEN',
        `The queue ${show(queue)} has a consumer on this node. Wait for it to close first.`,
      );
    }
    const parts = this.partsOf(queue, settings, listener, () => this.consumers.delete(queue));
    const consumer =
      settings.algorithm === 'quorum' ? new QuorumConsumer(parts) : new LaneConsumer(parts);
    this.consumers.set(queue, consumer);
    return consumer;
  }

  /** A new producer for `queue`, whose consumer is on the node `home`. `quorum` ignores `home`. */
  produce(
    home: string,
    queue: string,
    settings: QueueSettings,
    listener: ProducerListener,
  ): Producer {
    const parts = this.partsOf(queue, settings, listener, () => this.producers.delete(parts.id));
    const producer =
      settings.algorithm === 'quorum' ? new QuorumProducer(parts) : new LaneProducer(parts, home);
    this.producers.set(parts.id, producer);
    return producer;
  }

  /**
   * Takes what the node `from` passed to its `send`, and keeps its byte arrays.
   * Throws `PROTOCOL_ERROR` for a bad message; the session should then end.
   */
  receive(from: string, message: unknown): void {
    checkMessage(message);
    this.route(from, message);
  }

  /** The session with `node` has ended. `isGone` if that run of the node will never be back. */
  peerDown(node: string, isGone: boolean): void {
    this.replica.peerDown(node);
    for (const endpoint of this.endpoints()) endpoint.peerDown(node, isGone);
  }

  /** Closes every consumer and producer within `timeoutMs`. Once it resolves, no timer is left. */
  async close(timeoutMs = Infinity): Promise<void> {
    const closed = this.endpoints().map((endpoint) => endpoint.close());
    for (const endpoint of this.endpoints()) endpoint.hurry?.(timeoutMs);
    await Promise.all(closed);
  }

  private endpoints(): Endpoint[] {
    return [...this.consumers.values(), ...this.producers.values()];
  }

  private partsOf<L>(
    queue: string,
    settings: QueueSettings,
    listener: L,
    forget: () => void,
  ): Parts<L> {
    checkValue('distributed', 'the name of a queue', queue, queueName);
    const { run, env } = this;
    return { queue, id: randomUUID(), run, settings, env, listener, forget };
  }

  private route(from: string, message: Message): void {
    if (isFor('replica', message)) this.replica.receive(from, message);
    else if (isFor('producer', message)) {
      this.producers.get(message.producer)?.receive(from, message);
    } else {
      const consumer = this.consumers.get(message.queue);
      if (message.kind === 'join' && !(consumer instanceof LaneConsumer)) {
        const { producer } = message;
        this.env.send(from, {
          kind: 'dismiss',
          producer,
          isCrowded: false,
          isSettled: false,
        });
      } else consumer?.receive(from, message);
    }
  }
}
