import type { Consumer, QueueEvent, QueueNode } from '../../../mailboxes/distributed/index.ts';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import { clearTimeout, setTimeout } from '../../../mailboxes/timers.ts';
import type { ActorEnvironment } from '../../actor/environment.ts';
import { quote } from '../../messaging/quote.ts';
import { BarrierQueue } from '../barrier-queue.ts';
import type { SystemMessage } from '../mailbox.ts';
import type { Span } from './format.ts';
import { configOf, type QueueLocator, queueOf } from './locator.ts';

/** Who takes from a consumer. */
export interface ConsumerOwner {
  /** `next` may have something now. */
  wake(): void;
  /** The queue is no longer this actor's. */
  fail(error: PostlaneError): void;
}

/** A queue does not say when it has nothing more to come, so a waiting barrier looks this often. */
const POLL_MS = 2;

const SENDER_EVENTS = {
  'lane-skipped': 'sender-skipped',
  'lane-resumed': 'sender-resumed',
  'lane-lost': 'sender-lost',
} as const;

/** On the main thread: an actor's queue, with system messages in their places among the records. */
export class MailboxConsumer {
  /** From `close` on: resolves once a successor would not be given what was handled here. */
  closed: Promise<void> | undefined = undefined;
  private readonly env: ActorEnvironment;
  private readonly address: string;
  private readonly owner: ConsumerOwner;
  private readonly isLasting: boolean;
  private readonly queue: Consumer;
  private readonly barriers = new BarrierQueue();
  private isInHand = false;
  private poll: NodeJS.Timeout | undefined = undefined;

  constructor(host: QueueNode, env: ActorEnvironment, locator: QueueLocator, owner: ConsumerOwner) {
    const config = configOf(locator);
    this.env = env;
    this.address = locator.address;
    this.owner = owner;
    this.isLasting = config.isLasting;
    this.queue = host.consume(queueOf(locator, config), config.settings, {
      wake: () => owner.wake(),
      report: (event) => this.report(event),
    });
  }

  get depth(): number {
    return this.queue.depth - Number(this.isInHand);
  }

  get inHand(): Span | undefined {
    return this.isInHand ? this.queue : undefined;
  }

  /** A system message that is due, or else the oldest record, which is in hand until `finish`. */
  next(): SystemMessage | Span | undefined {
    if (this.closed !== undefined) return undefined;
    const systemMessage = this.barriers.takeDue();
    if (systemMessage !== undefined) return systemMessage;
    if (this.queue.take()) {
      this.isInHand = true;
      return this.queue;
    }
    if (!this.barriers.isEmpty) {
      this.poll ??= setTimeout(() => {
        this.poll = undefined;
        this.owner.wake();
      }, POLL_MS);
    }
    return undefined;
  }

  /** Frees the record in hand, if there is one. */
  finish(): void {
    if (!this.isInHand) return;
    this.isInHand = false;
    this.queue.release();
  }

  inject(systemMessage: SystemMessage): void {
    if (this.closed !== undefined) return;
    this.barriers.add(systemMessage, this.queue.barrier());
    this.owner.wake();
  }

  dropSystemMessages(): void {
    this.barriers.clear();
  }

  /** Resolves once `inject` would go behind all that senders now count as enqueued. */
  catchUp(): Promise<void> {
    return new Promise((resolve) => this.queue.catchUp(resolve));
  }

  /** What is left is not here: its senders report it, or replicas keep it for a successor. */
  close(): void {
    this.isInHand = false;
    clearTimeout(this.poll);
    this.closed ??= this.queue.close({ discard: !this.isLasting });
  }

  private report(event: QueueEvent): void {
    const { address } = this;
    const { hooks } = this.env;
    if (event.type === 'superseded') {
      const text = `${quote(address)} was spawned again on another node, which has taken over its mailbox. Run it on one node at a time.`;
      this.owner.fail(new PostlaneError('NAME_TAKEN', text));
    } else if (event.type === 'gap') hooks.report({ type: 'gap', address, count: event.records });
    else if ('records' in event) {
      const { type, node, records: count } = event;
      hooks.report({ type: SENDER_EVENTS[type], address, node, count });
    } else hooks.report({ type: event.type, address, node: event.node });
  }
}
