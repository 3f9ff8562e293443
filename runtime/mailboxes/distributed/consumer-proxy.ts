import type { PostlaneError } from '../../../mailboxes/errors.ts';
import type { Route } from '../../actor/route.ts';
import { quote } from '../../messaging/quote.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import type { ConsumerOwner, MailboxConsumer } from './consumer.ts';
import { deliverRecord } from './format.ts';
import type { QueueLocator } from './locator.ts';
import { type ConsumerCall, FAIL, NEXT_RECORD } from './worker-consumer.ts';

/** On the main thread: takes from a consumer on behalf of an actor on a worker. */
export class ConsumerProxy implements ConsumerOwner {
  readonly thread: number;
  readonly consumer: MailboxConsumer;
  private readonly refProvider: RemoteRefProvider;
  private readonly locator: QueueLocator;
  private readonly actor: Route;
  private isWanted = false;

  constructor(
    refProvider: RemoteRefProvider,
    locator: QueueLocator,
    thread: number,
    actor: Route,
    open: (owner: ConsumerOwner) => MailboxConsumer,
  ) {
    this.refProvider = refProvider;
    this.locator = locator;
    this.thread = thread;
    this.actor = actor;
    this.consumer = open(this);
  }

  receive(call: ConsumerCall): void {
    if (call === 'inject') this.consumer.inject(() => this.feed(undefined));
    else if (call !== 'next') this.consumer[call]();
    else {
      this.isWanted = true;
      this.wake();
    }
  }

  wake(): void {
    const next = this.isWanted ? this.consumer.next() : undefined;
    if (typeof next === 'function') next();
    else if (next) this.feed(next.memory.bytes.subarray(next.offset, next.offset + next.length));
  }

  fail(error: PostlaneError): void {
    this.refProvider.runtime.rpc.notify(this.thread, FAIL, { id: this.locator.id, error });
  }

  /** The worker has died. The record in hand may be why, so its successor begins after that one. */
  survive(cause: unknown): void {
    const { refProvider, locator, consumer, thread } = this;
    const { address } = locator;
    const { inHand } = consumer;
    this.isWanted = false;
    consumer.dropSystemMessages();
    if (inHand === undefined) return;
    const found = deliverRecord(refProvider, locator, inHand, {
      handle(name, payload, reply) {
        refProvider.runtime.env.deadLetter(address, name, payload, undefined, 'worker-died');
        reply?.reject(workerDied(`Message ${quote(name)} to ${quote(address)}`, thread, cause));
      },
    });
    consumer.finish();
    if (found === 'stop') this.actor.command({ type: 'stop' });
  }

  private feed(record: Uint8Array | undefined): void {
    this.isWanted = false;
    this.refProvider.runtime.rpc.notify(this.thread, NEXT_RECORD, { id: this.locator.id, record });
  }
}
