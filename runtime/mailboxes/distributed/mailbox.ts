import type { Cell } from '../../actor/cell.ts';
import { fail } from '../../actor/lifecycle.ts';
import type { Outpost } from '../../remote/ref-provider.ts';
import type { Mailbox, Recipient, Signal } from '../mailbox.ts';
import type { Intake, Taker } from './consumer.ts';
import { deliverRecord, type Span } from './format.ts';
import type { QueueLocator } from './locator.ts';

/** What a mailbox needs of its queue: the intake itself, or a worker's line to it. */
export type Supply = Pick<Intake, 'next' | 'finish' | 'inject' | 'close'> & Pick<Mailbox, 'depth'>;

/** A `distributed` mailbox. A record is freed only when its turn has ended. */
export class QueueMailbox<S extends Supply> implements Mailbox, Taker {
  /** Set by whoever makes the cell. */
  cell = undefined as unknown as Cell;
  readonly supply: S;
  private readonly outpost: Outpost;
  private readonly locator: QueueLocator;

  constructor(outpost: Outpost, locator: QueueLocator, open: (taker: Taker) => S) {
    this.outpost = outpost;
    this.locator = locator;
    this.supply = open(this);
  }

  get depth(): number | undefined {
    return this.supply.depth;
  }

  deliver(recipient: Recipient): boolean {
    const next = this.supply.next();
    if (next === undefined) return false;
    if (typeof next === 'function') recipient.obey(next);
    else this.read(next, recipient);
    return true;
  }

  finish(): void {
    this.supply.finish();
  }

  inject(signal: Signal): void {
    this.supply.inject(signal);
  }

  close(): void {
    this.supply.finish();
    this.supply.close();
  }

  wake(): void {
    this.cell.wake();
  }

  fail(error: unknown): void {
    this.cell.urge(() => fail(this.cell, error));
  }

  private read(record: Span, recipient: Recipient): void {
    const found = deliverRecord(this.outpost, this.locator, record, recipient);
    if (found === 'message') return;
    this.finish();
    if (found === 'stop') this.cell.command({ type: 'stop' });
  }
}
