// The records in a thread's inbox. Each begins with a word that holds its kind and the generations
// of its sender and receiver, so that what was meant for a dead worker is told from what is not.
//
//   TELL          word, actor, name, payload
//   ASK           word, actor, ticket, name, payload
//   REPLY, FAIL   word, actor, ticket, credit, value
//   CREDIT        word, actor, (ticket), credit
//
// Credit is the number of messages, then of bytes, that the actor has taken from the receiver.

export const TELL = 1;
export const ASK = 2;
export const REPLY = 3;
export const FAIL = 4;
export const CREDIT = 5;

export const ACTOR = 4;
export const TICKET = 12;
export const CREDIT_COUNT = 20;
export const CREDIT_BYTES = 24;

export const TELL_HEADER_BYTES = 12;
export const ASK_HEADER_BYTES = 20;
export const REPLY_HEADER_BYTES = 28;

/** In place of an actor: the thread's services. */
export const SERVICES = 0;

/** How often a worker has been replaced, modulo this. */
export const GENERATIONS = 2 ** 11;

/** Tickets of different generations of one thread differ, so a late reply matches no new ask. */
export const TICKETS_A_GENERATION = 2 ** 42;

export const stampOf = (from: number, to: number): number => (from << 8) | (to << 19);
export const kindOf = (word: number): number => word & 0xff;
export const senderGenerationOf = (word: number): number => (word >> 8) & (GENERATIONS - 1);
export const addresseeGenerationOf = (word: number): number => word >> 19;

export const isLater = (generation: number, than: number): boolean =>
  generation !== than && ((generation - than) & (GENERATIONS - 1)) < GENERATIONS / 2;
