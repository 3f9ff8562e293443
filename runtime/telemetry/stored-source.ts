import type { ActorEntry } from '../persistence/coordinator/actor-entry.ts';
import type { Persistence } from '../persistence/persistence.ts';
import { type ActorSource, presentIn } from './actor-source.ts';

/** The recoverable actors that are in memory, whichever thread runs them. */
export const storedSourceOf = (persistence: Persistence): ActorSource<ActorEntry> => ({
  members: () => presentIn(persistence.coordinator.cache.entries),
  counterOf: ({ mail }) => mail,
  depthOf: ({ mail, isDropped }) => (isDropped ? 0 : mail.depth),
  describe: ({ address, thread }) => ({ address, mailbox: 'recoverable', thread }),
});
