import type { Cell } from '../../actor/cell.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import type { Mailbox, Recipient, SystemMessage } from '../mailbox.ts';
import type { ConsumerOwner, MailboxConsumer } from './consumer.ts';
import { deliverRecord, type Span } from './format.ts';
import type { QueueLocator } from './locator.ts';

/** What a mailbox needs of its queue: the consumer itself, or a worker's line to it. */
export type RecordSource = Pick<MailboxConsumer, 'next' | 'finish' | 'inject' | 'close'> &
  Pick<Mailbox, 'depth'>;

/** A `distributed` mailbox. A record is freed only when its turn has ended. */
export class DistributedMailbox<S extends RecordSource> implements Mailbox, ConsumerOwner {
  /** Set by whoever makes the cell. */
  cell = undefined as unknown as Cell;
  readonly source: S;
  private readonly refProvider: RemoteRefProvider;
  private readonly locator: QueueLocator;

  constructor(
    refProvider: RemoteRefProvider,
    locator: QueueLocator,
    open: (owner: ConsumerOwner) => S,
  ) {
    this.refProvider = refProvider;
    this.locator = locator;
    this.source = open(this);
  }

  get depth(): number | undefined {
    return this.source.depth;
  }

  deliver(recipient: Recipient): boolean {
    const next = this.source.next();
    if (next === undefined) return false;
    if (typeof next === 'function') recipient.runSystemMessage(next);
    else this.read(next, recipient);
    return true;
  }

  finish(): void {
    this.source.finish();
  }

  inject(systemMessage: SystemMessage): void {
    this.source.inject(systemMessage);
  }

  close(): void {
    this.source.finish();
    this.source.close();
  }

  wake(): void {
    this.cell.wake();
  }

  fail(error: unknown): void {
    this.cell.injectFirst(() => this.cell.fail(error));
  }

  private read(record: Span, recipient: Recipient): void {
    const found = deliverRecord(this.refProvider, this.locator, record, recipient);
    if (found === 'message') return;
    this.finish();
    if (found === 'stop') this.cell.command({ type: 'stop' });
  }
}
