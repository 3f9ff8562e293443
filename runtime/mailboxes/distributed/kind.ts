import { type DistributedOptions, queueSettings } from '../../../mailboxes/distributed/options.ts';
import type { Route } from '../../actor/route.ts';
import type { RemoteRefProvider } from '../../remote/ref-provider.ts';
import type { MailboxKind } from '../../threads/mailbox-kind.ts';
import type { SpawnRequest } from '../../threads/spawner.ts';
import type { MailboxSpec } from '../mailbox.ts';
import { DEFAULT_CAPACITY } from '../specs.ts';
import { configOf, type QueueConfig, type QueueLocator } from './locator.ts';
import { distributed } from './spec.ts';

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

/** What differs between the main thread, which works every queue, and a worker. */
interface ThreadRole extends Pick<MailboxKind, 'resolve' | 'open'> {
  /** Starts an actor on this thread and tells no other. */
  startHere?(request: SpawnRequest): Route;
}

/** `distributed()`: a queue over nodes. The main thread opens that of an announced actor. */
export function distributedKind(
  refProvider: RemoteRefProvider,
  unreachableMs: number | undefined,
  { startHere, ...role }: ThreadRole,
): MailboxKind {
  return {
    name: 'distributed',
    confirmsSends: true,
    spansNodes: true,
    parse: distributed,
    checkLocator: (locator) => void configOf(locator as QueueLocator),
    spawn(request) {
      if (request.place === 'here' && startHere) return startHere(request);
      return refProvider.runtime.spawner.announce(request, {
        kind: 'inMemory',
        capacity: DEFAULT_CAPACITY,
        frontOf: ({ id }) => locatorFor(refProvider, request, id, unreachableMs),
      });
    },
    ...role,
  };
}
