import type { Logger } from 'pino';
import type { SystemMessage } from '../mailboxes/mailbox.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import type { WatcherSet } from '../messaging/watcher-set.ts';
import type { Handler } from './definition.ts';
import type { Route } from './route.ts';
import type { RestartBudget } from './supervision.ts';
import type { Timers } from './timers.ts';

/** A message that was taken from the mailbox and is to be handled later. */
export interface HeldMessage {
  readonly handler: Handler;
  readonly name: string;
  readonly payload: unknown;
  readonly reply: Reply | undefined;
}

/** The parts of an actor that most actors never use. Each is made on first use. */
export class LazyState {
  /** Ahead of the mailbox, last first. */
  urgent: SystemMessage[] | undefined = undefined;
  stash: HeldMessage[] | undefined = undefined;
  /** Back from the stash and ahead of the mailbox, last first. */
  unstashed: HeldMessage[] | undefined = undefined;
  childNames: Set<string> | undefined = undefined;
  /** The children whose reports may still be on their way: each one's rank, by its address. */
  endedChildren: Map<string, number> | undefined = undefined;
  watchers: WatcherSet | undefined = undefined;
  /** The actors this one watches, each with its undo. */
  watching: Map<Route, () => void> | undefined = undefined;
  timers: Timers | undefined = undefined;
  /** Stored actors: the timers that hooks have set or cancelled since a restart, with their stamps. */
  changedTimers: Map<string, string | undefined> | undefined = undefined;
  table: Map<unknown, unknown> | undefined = undefined;
  abort: AbortController | undefined = undefined;
  log: Logger | undefined = undefined;
  restarts: RestartBudget | undefined = undefined;
  /** Cancels the backoff in progress. */
  cancelDelay: (() => void) | undefined = undefined;
  /** Told when the turn in progress ends. */
  afterTurn: (() => void)[] | undefined = undefined;
  messageId: string | undefined = undefined;
  attempt = 1;
  deferredReplies = 0;
  endReason: EndReason = 'stopped';
}
