import type { PostlaneError } from '../../../mailboxes/errors.ts';
import type { GroupCommit } from '../../../mailboxes/recoverable/group-commit.ts';
import { clearTimeout, setTimeout } from '../../../mailboxes/timers.ts';
import type { Behavior } from '../../actor/definition.ts';
import type { ActorEnvironment } from '../../actor/environment.ts';
import { type Clock, realClock } from '../../messaging/clock.ts';
import type { Source } from '../../threads/announcements.ts';
import type { StoreOptions } from '../options.ts';
import type { Request, StoredLocator, ThreadPort } from '../protocol.ts';
import type { StoredSerializer } from '../stored-serializer.ts';
import type { ReceiptFields, RecordWriter } from './format.ts';
import type { TimerQueue } from './timer-queue.ts';
import type { UnknownNames } from './unknown-definitions.ts';

/** What is known of a message that has an id. */
export interface Receipt {
  readonly status: ReceiptFields[0];
  readonly fingerprint: number;
  /** The reply or the error. */
  readonly value: Uint8Array;
}

/** Keeps the receipts of retry ids, for all of a coordinator's actors. It knows them without a read. */
export interface RetryReceipts {
  get(id: string): Receipt | undefined;
  set(address: string, id: string, receipt: Receipt): void;
  /** The batch is closing. */
  flush(writer: GroupCommit): void;
}

/** What the coordinator needs from the rest of the system. */
export interface CoordinatorDependencies {
  readonly env: ActorEnvironment;
  readonly storedSerializer: StoredSerializer;
  readonly options: StoreOptions;
  /** How many threads there may be, the main one included. */
  readonly threads: number;
  /** Starts the thread if need be. */
  portOf(thread: number): ThreadPort;
  /** Those of the threads that have been called. */
  ports(): ThreadPort[];
  /** The definition of that name. A promise while its module is being imported. */
  find(name: string, source?: Source): Behavior | Promise<Behavior> | undefined;
  readonly unknown: UnknownNames;
  /** Only in a cluster, where calls are repeated. */
  readonly retries?: RetryReceipts;
  /** Whether the actor is this coordinator's at this moment. */
  isOwn(to: StoredLocator): boolean;
  /** Takes a request to the actor's coordinator, wherever that is. */
  carry(request: Request): Promise<unknown>;
  /** The coordinator can go on no longer, and is about to let go of everything. */
  failed(error: PostlaneError): void;
}

/** What the parts of one actor's entry share with all others. */
export interface CoordinatorContext {
  readonly deps: CoordinatorDependencies;
  readonly writer: GroupCommit;
  readonly records: RecordWriter;
  readonly timers: TimerQueue;
  /** Differs for each coordinator that ever opens the store. */
  readonly run: string;
  /** What the mail that is held in memory weighs. */
  mailBytes: number;
}

/** The time as it is stored. Unlike the real clock's `now`, it means the same after a restart. */
export const wallTime = (clock: Clock): number => (clock === realClock ? Date.now() : clock.now());

/** Like `clock.after`, for the coordinator's own waits. A test's fake timers do not hold them up. */
export function later(clock: Clock, ms: number, callback: () => void): () => void {
  if (clock !== realClock) return clock.after(ms, callback);
  const timer = setTimeout(callback, ms);
  return () => clearTimeout(timer);
}

/** Like `later`, for housekeeping that must not keep the process alive. */
export function inBackground(clock: Clock, ms: number, callback: () => void): () => void {
  if (clock !== realClock || ms === Infinity) return clock.after(ms, callback);
  const timer = setTimeout(callback, ms).unref();
  return () => clearTimeout(timer);
}
