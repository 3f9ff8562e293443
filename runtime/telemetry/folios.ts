import type { Folio } from '../recovery/ledger/folio.ts';
import type { Recovery } from '../recovery/recovery.ts';
import { type Population, presentIn } from './population.ts';

/** The recoverable actors that are in memory, whichever thread runs them. */
export const foliosOf = (recovery: Recovery): Population<Folio> => ({
  members: () => presentIn(recovery.ledger.shelf.folios),
  counterOf: ({ mail }) => mail,
  depthOf: ({ mail, isDropped }) => (isDropped ? 0 : mail.depth),
  describe: ({ address, thread }) => ({ address, mailbox: 'recoverable', thread }),
});
