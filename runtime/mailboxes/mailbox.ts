import type { Reply } from '../messaging/reply.ts';

/** Work that the runtime has an actor do between two messages: a timer, an announcement, a stop. */
export type SystemMessage = () => void;

/** What a mailbox hands its messages to. */
export interface Recipient {
  handle(name: string, payload: unknown, reply: Reply | undefined): void;
  runSystemMessage(systemMessage: SystemMessage): void;
}

/** The receiving end of every kind of mailbox. Only the actor's own thread calls it. */
export interface Mailbox {
  /** Messages waiting, or `undefined` for a mailbox that cannot count them. */
  readonly depth: number | undefined;
  /** Hands over the oldest message. False when there is none; the next one then wakes the actor. */
  deliver(recipient: Recipient): boolean;
  /** The turn has ended. Also called after turns that `deliver` did not begin. */
  finish(): void;
  /** Queues a system message behind what is there. It needs no room. */
  inject(systemMessage: SystemMessage): void;
  /** Hands all that is left to `deadLetters`. Later messages are dead letters. */
  close(deadLetters: Recipient): void;
}

/** A choice of mailbox, from `inMemory()`, `waitFree()` and the like. */
export interface MailboxSpec {
  readonly kind: string;
}
