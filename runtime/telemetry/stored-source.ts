import type { Folio } from '../persistence/coordinator/actor-entry.ts';
import type { Recovery } from '../persistence/persistence.ts';
import { type Population, presentIn } from './actor-source.ts';

/** The recoverable actors that are in memory, whichever thread runs them. */
export const foliosOf = (recovery: Recovery): Population<Folio> => ({
  members: () => presentIn(recovery.ledger.shelf.folios),
  counterOf: ({ mail }) => mail,
  depthOf: ({ mail, isDropped }) => (isDropped ? 0 : mail.depth),
  describe: ({ address, thread }) => ({ address, mailbox: 'recoverable', thread }),
});
