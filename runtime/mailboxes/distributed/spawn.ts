import { type DistributedOptions, queueSettings } from '../../../mailboxes/distributed/options.ts';
import type { Outpost } from '../../remote/ref-provider.ts';
import type { SpawnRequest } from '../../threads/spawner.ts';
import { inMemory, type MailboxSpec } from '../mailbox.ts';
import { type Plan, planOf, type QueueLocator } from './locator.ts';

/** The locator of a new actor with a `distributed` mailbox. */
export function locatorFor(
  { site, urls, name }: Outpost,
  { behavior, mailbox, label }: SpawnRequest,
  id: number,
  unreachableMs: number | undefined,
): QueueLocator {
  const { kind: _, ...given }: MailboxSpec & DistributedOptions = mailbox;
  const { algorithm, replicas, capacity } = queueSettings('distributed', given);
  const home = site.home as QueueLocator['home'];
  const isQuorum = algorithm === 'quorum';
  const plan: Plan = {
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
  planOf(locator);
  return locator;
}

/** Has this thread announce such actors for workers. The main thread then opens their queues. */
export function placeOnWorkers(outpost: Outpost, unreachableMs: number | undefined): void {
  const { spawner, thread } = outpost.site;
  spawner.placers.push((request) => {
    const { mailbox, place } = request;
    if (mailbox.kind !== 'distributed' || (place === 'here' && thread === 0)) return undefined;
    return spawner.announce({ ...request, mailbox: inMemory() }, ({ id }) =>
      locatorFor(outpost, request, id, unreachableMs),
    );
  });
}
