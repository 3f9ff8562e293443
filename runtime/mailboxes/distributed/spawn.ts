import { type DistributedOptions, queueSettings } from '../../../mailboxes/distributed/options.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import type { SpawnRequest } from '../../threads/spawner.ts';
import type { MailboxSpec } from '../mailbox.ts';
import { inMemory } from '../specs.ts';
import { configOf, type QueueConfig, type QueueLocator } from './locator.ts';

/** The locator of a new actor with a `distributed` mailbox. */
export function locatorFor(
  { runtime, urls, name }: RemoteRefProvider,
  { behavior, mailbox, label }: SpawnRequest,
  id: number,
  unreachableMs: number | undefined,
): QueueLocator {
  const { kind: _, ...given }: MailboxSpec & DistributedOptions = mailbox;
  const { algorithm, replicas, capacity } = queueSettings('distributed', given);
  const home = runtime.home as QueueLocator['home'];
  const isQuorum = algorithm === 'quorum';
  const plan: QueueConfig = {
    options: isQuorum ? given : { ...given, deadlineMs: given.deadlineMs ?? unreachableMs },
    isLasting: isQuorum && label !== undefined,
    urls: replicas.flatMap((replica) => {
      const url = replica === name ? home.url : urls.get(replica);
      return url === undefined ? [] : [[replica, url] as const];
    }),
  };
  const address = label ?? `${behavior.name}#${id}`;
  const locator: QueueLocator = {
    kind: 'distributed',
    address,
    home,
    id,
    capacity,
    plan: JSON.stringify(plan),
  };
  // Throws here what other threads and nodes would throw on reading it.
  configOf(locator);
  return locator;
}

/** Has this thread announce such actors for workers. The main thread then opens their queues. */
export function placeOnWorkers(
  refProvider: RemoteRefProvider,
  unreachableMs: number | undefined,
): void {
  const { spawner, thread } = refProvider.runtime;
  spawner.placers.push((request) => {
    const { mailbox, place } = request;
    if (mailbox.kind !== 'distributed' || (place === 'here' && thread === 0)) return undefined;
    return spawner.announce({ ...request, mailbox: inMemory() }, ({ id }) =>
      locatorFor(refProvider, request, id, unreachableMs),
    );
  });
}
