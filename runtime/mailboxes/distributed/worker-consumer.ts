import type { PostlaneError } from '../../../mailboxes/errors.ts';
import { memoryOf } from '../../../mailboxes/memory.ts';
import type { Outpost } from '../../remote/ref-provider.ts';
import { type Services, service } from '../../threads/rpc.ts';
import type { Signal } from '../mailbox.ts';
import type { Span } from './format.ts';
import type { QueueLocator } from './locator.ts';
import { QueueMailbox, type Supply } from './mailbox.ts';

export type Wish = 'next' | 'finish' | 'inject' | 'close';

/** From a worker: `next` is answered by one `FEED`. The others stand for the intake's methods. */
export const WANT = service<{ id: number; wish: Wish }>('queue-want');
/** To a worker: a record, or without one, leave to run its oldest signal. */
export const FEED = service<{ id: number; record: Uint8Array | undefined }>('queue-feed');
export const FAIL = service<{ id: number; error: PostlaneError }>('queue-fail');

/**
 * A worker's line to its actor's intake. It holds one record at a time, and asks for it only when
 * the actor is ready, so the queue keeps all the others if the worker dies.
 */
class Feed implements Supply {
  readonly depth = undefined;
  private readonly services: Services;
  private readonly id: number;
  private readonly signals: Signal[] = [];
  private fed: Signal | Span | undefined = undefined;
  private state: 'idle' | 'asking' | 'in-hand' | 'closed' = 'idle';

  constructor(services: Services, id: number) {
    this.services = services;
    this.id = id;
  }

  next(): Signal | Span | undefined {
    const { fed } = this;
    if (fed !== undefined) {
      this.fed = undefined;
      this.state = typeof fed === 'function' ? 'idle' : 'in-hand';
    } else if (this.state === 'idle') {
      this.state = 'asking';
      this.want('next');
    }
    return fed;
  }

  finish(): void {
    if (this.state !== 'in-hand') return;
    this.state = 'idle';
    this.want('finish');
  }

  inject(signal: Signal): void {
    if (this.state === 'closed') return;
    this.signals.push(signal);
    this.want('inject');
  }

  close(): void {
    this.state = 'closed';
    this.fed = undefined;
    this.want('close');
  }

  accept(record: Uint8Array | undefined): void {
    if (this.state === 'closed') return;
    this.fed = record
      ? { memory: memoryOf(record), offset: 0, length: record.length }
      : this.signals.shift();
  }

  private want(wish: Wish): void {
    this.services.notify(0, WANT, { id: this.id, wish });
  }
}

/** Lets a worker run actors that have `distributed` mailboxes. */
export function feedMailboxes(outpost: Outpost): void {
  const { services, births, residents } = outpost.site;
  const mailboxOf = (id: number): QueueMailbox<Feed> | undefined =>
    residents.find(id)?.cell.mailbox as QueueMailbox<Feed> | undefined;
  births.mailboxFor = (front) => {
    const locator = front as QueueLocator;
    return new QueueMailbox(outpost, locator, () => new Feed(services, locator.id));
  };
  services.provide(FEED, ({ id, record }) => {
    const mailbox = mailboxOf(id);
    mailbox?.supply.accept(record);
    mailbox?.wake();
  });
  services.provide(FAIL, ({ id, error }) => mailboxOf(id)?.fail(error));
}
