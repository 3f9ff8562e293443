import type { PostlaneError } from '../../../mailboxes/errors.ts';
import { memoryOf } from '../../../mailboxes/memory.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import { service, type ThreadRpc } from '../../threads/rpc.ts';
import type { SystemMessage } from '../mailbox.ts';
import type { Span } from './format.ts';
import { distributedKind } from './kind.ts';
import type { QueueLocator } from './locator.ts';
import { DistributedMailbox, type RecordSource } from './mailbox.ts';

export type ConsumerCall = 'next' | 'finish' | 'inject' | 'close';

/** From a worker: `next` is answered by one `NEXT_RECORD`. The others stand for the consumer's methods. */
export const CONSUMER_CALL = service<{ id: number; call: ConsumerCall }>('queue-want');
/** To a worker: a record, or without one, leave to run its oldest system message. */
export const NEXT_RECORD = service<{ id: number; record: Uint8Array | undefined }>('queue-feed');
export const FAIL = service<{ id: number; error: PostlaneError }>('queue-fail');

/**
 * A worker's line to its actor's consumer. It holds one record at a time, and asks for it only when
 * the actor is ready, so the queue keeps all the others if the worker dies.
 */
class WorkerConsumer implements RecordSource {
  readonly depth = undefined;
  private readonly rpc: ThreadRpc;
  private readonly id: number;
  private readonly systemMessages: SystemMessage[] = [];
  private fed: SystemMessage | Span | undefined = undefined;
  private state: 'idle' | 'asking' | 'in-hand' | 'closed' = 'idle';

  constructor(rpc: ThreadRpc, id: number) {
    this.rpc = rpc;
    this.id = id;
  }

  next(): SystemMessage | Span | undefined {
    const { fed } = this;
    if (fed !== undefined) {
      this.fed = undefined;
      this.state = typeof fed === 'function' ? 'idle' : 'in-hand';
    } else if (this.state === 'idle') {
      this.state = 'asking';
      this.request('next');
    }
    return fed;
  }

  finish(): void {
    if (this.state !== 'in-hand') return;
    this.state = 'idle';
    this.request('finish');
  }

  inject(systemMessage: SystemMessage): void {
    if (this.state === 'closed') return;
    this.systemMessages.push(systemMessage);
    this.request('inject');
  }

  close(): void {
    this.state = 'closed';
    this.fed = undefined;
    this.request('close');
  }

  accept(record: Uint8Array | undefined): void {
    if (this.state === 'closed') return;
    this.fed = record
      ? { memory: memoryOf(record), offset: 0, length: record.length }
      : this.systemMessages.shift();
  }

  private request(call: ConsumerCall): void {
    this.rpc.notify(0, CONSUMER_CALL, { id: this.id, call });
  }
}

/** Lets a worker spawn, call and run actors that have `distributed` mailboxes. */
export function serveMailboxes(
  refProvider: RemoteRefProvider,
  unreachableMs: number | undefined,
): void {
  const { rpc, resolver, registry } = refProvider.runtime;
  const mailboxOf = (id: number): DistributedMailbox<WorkerConsumer> | undefined =>
    registry.find(id)?.cell.mailbox as DistributedMailbox<WorkerConsumer> | undefined;
  refProvider.runtime.addKind(
    distributedKind(refProvider, unreachableMs, {
      // Queues are worked by each node's main thread, wherever their actor is.
      resolve: (locator) => refProvider.routeVia(refProvider.name, locator),
      open({ front }, createCell) {
        const locator = front as QueueLocator;
        const mailbox = new DistributedMailbox(
          refProvider,
          locator,
          () => new WorkerConsumer(rpc, locator.id),
        );
        mailbox.cell = createCell(resolver.resolve(locator), mailbox);
        return mailbox.cell;
      },
    }),
  );
  rpc.provide(NEXT_RECORD, ({ id, record }) => {
    const mailbox = mailboxOf(id);
    mailbox?.source.accept(record);
    mailbox?.wake();
  });
  rpc.provide(FAIL, ({ id, error }) => mailboxOf(id)?.fail(error));
}
