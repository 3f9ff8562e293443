import type { Cell } from '../actor/cell.ts';
import type { Locator, Route } from '../actor/route.ts';
import type { Mailbox, MailboxSpec, Recipient } from '../mailboxes/mailbox.ts';
import type { SpawnAnnouncement } from './announcements.ts';
import type { SpawnRequest } from './spawner.ts';
import type { WorkerExit } from './worker-exit.ts';

/**
 * All that one thread knows of one kind of mailbox. It is consulted when an actor is spawned, a ref
 * is resolved or a worker exits, and never for a message.
 */
export interface MailboxKind {
  /** The `kind` of its specs and of its locators. */
  readonly name: string;
  /** Its `send` resolves once the mailbox has confirmed the message, not as soon as there is room. */
  readonly confirmsSends: boolean;
  /** Its own routes cross links, so `resolve` is also given the actors of other nodes. */
  readonly spansNodes: boolean;
  /** Checks the options that another node sent, as a user's are checked. */
  parse(options: object): MailboxSpec;
  /** Starts an actor on this node. */
  spawn(request: SpawnRequest): Route;
  /** This thread's route to the actor. */
  resolve(locator: Locator): Route;
  /** Throws unless a locator that came from another node is safe to resolve. */
  checkLocator?(locator: Locator): void;

  // The rest is for kinds whose `spawn` calls `Spawner.announce`.

  /** On the actor's thread: opens the mailbox, and joins it to the cell that `createCell` makes. */
  open?(spawned: SpawnAnnouncement, createCell: CreateCell): Cell;
  /** On every thread, before `open`. False if this thread has heard of the actor already. */
  onSpawn?(spawned: SpawnAnnouncement): boolean;
  /** On every thread: an announced actor, of any kind, has ended. */
  onEnd?(id: number): void;
  /** On the main thread, first after a worker's exit: completes what it was writing as a sender. */
  repairSender?(thread: number): void;
  /** Then, for each actor that it had, if the mailbox outlives it: takes out the message begun. */
  salvage?(spawned: SpawnAnnouncement, deadLetters: Recipient): SalvagedMailbox;
  /** Then on every thread: fails the asks that the worker will never answer. */
  onWorkerExit?(exit: WorkerExit): void;
}

export type CreateCell = (route: Route, mailbox: Mailbox) => Cell;

/** A mailbox whose actor's worker has exited. */
export interface SalvagedMailbox {
  /** The actor was stopping, and its senders have been told so. */
  readonly wasClosed: boolean;
  /** How far the messages of one thread have been read. */
  headOf(sender: number): number;
  /** The actor will not restart: what is left becomes dead letters. */
  close(): void;
}

/** One thread's way to other nodes. It is asked before the kind of mailbox is. */
export interface OtherNodes {
  /** Starts an actor whose place names `node`, which may be this one. */
  spawn(request: SpawnRequest, node: string): Route;
  /** `undefined` leaves the locator to its kind. */
  resolve(locator: Locator): Route | undefined;
}
