import type { Loss, Producer, ProducerListener } from '../../../mailboxes/distributed/index.ts';
import { queueMicrotask } from '../../../mailboxes/timers.ts';
import type { Ask } from '../../messaging/ask.ts';
import { EventCount } from '../../messaging/event-count.ts';

/** One producer, and the calls that wait for its records to be enqueued or answered. */
export class MailboxProducer {
  readonly producer: Producer;
  /** Each has as `position` the number of its record. */
  readonly asks = new Set<Ask>();
  /** In order. Each covers the records from `first` up to, but not including, its `position`. */
  private readonly acks: { readonly ack: Ask; readonly first: number }[] = [];
  /** The last ack, while other sends may still share it. */
  private shared: Ask | undefined = undefined;
  private readonly enqueued = new EventCount();

  constructor(produce: (listener: ProducerListener) => Producer, listener: ProducerListener) {
    this.producer = produce({
      ...listener,
      progress: () => {
        this.confirm();
        listener.progress();
      },
      closed: (reason) => {
        this.enqueued.reach(Infinity);
        listener.closed(reason);
      },
    });
  }

  get isIdle(): boolean {
    return this.producer.outstanding === 0 && this.asks.size === 0;
  }

  /** Has `ack` resolve when the record just published is enqueued. */
  awaitEnqueue(ack: Ask): void {
    const { published } = this.producer;
    this.shared = undefined;
    ack.position = published;
    this.acks.push({ ack, first: published - 1 });
  }

  /** `awaitEnqueue` for a send with no options. Those made together share one promise. */
  shareEnqueue(name: string, begin: (name: string) => Ask): Promise<unknown> {
    const { shared } = this;
    const { published } = this.producer;
    if (shared?.name === name && shared.position === published - 1 && !shared.settled) {
      shared.position = published;
      return shared.promise;
    }
    const ack = begin(name);
    this.awaitEnqueue(ack);
    this.shared = ack;
    queueMicrotask(this.endSharing);
    return ack.promise;
  }

  /** Resolves once all that has been published is enqueued, or lost. */
  whenEnqueued(): Promise<void> {
    return this.enqueued.when(this.producer.published);
  }

  /** The calls that wait for any of these records. */
  callsWithin({ first, records }: Pick<Loss, 'first' | 'records'>): Ask[] {
    const end = first + records;
    const asks = [...this.asks].filter(({ position = 0 }) => position >= first && position < end);
    const past = this.acks.findIndex((each) => each.first >= end);
    const acks = this.acks.splice(0, past < 0 ? Infinity : past);
    return [...asks, ...acks.map(({ ack }) => ack)];
  }

  private confirm(): void {
    const { acks } = this;
    const { producer } = this;
    // A record can be consumed before its own enqueue has finished.
    const enqueued = Math.max(producer.enqueued, producer.published - producer.outstanding);
    const past = acks.findIndex(({ ack }) => (ack.position as number) > enqueued);
    for (const { ack } of acks.splice(0, past < 0 ? Infinity : past)) {
      ack.resolve(undefined);
    }
    if (!producer.closed) this.enqueued.reach(enqueued);
  }

  private readonly endSharing = (): void => {
    this.shared = undefined;
  };
}
