import {
  type DistributedOptions,
  type QueueSettings,
  queueSettings,
} from '../../../mailboxes/distributed/options.ts';
import type { MailboxSpec } from '../mailbox.ts';

export type { DistributedOptions };

/**
 * A mailbox that its actor pulls from. Messages wait on their senders' nodes, in one order across
 * all of them; or with `algorithm: 'quorum'` on replica nodes, in each sender's order.
 */
export function distributed(options?: DistributedOptions): MailboxSpec {
  const { replicas }: QueueSettings = queueSettings('distributed', options);
  const copy = options?.replicas ? { ...options, replicas } : options;
  return Object.freeze({ ...copy, kind: 'distributed' });
}
