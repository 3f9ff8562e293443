import { scanToDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { Entry, Extent } from '../../../mailboxes/recoverable/store.ts';
import { isJobId } from '../ids.ts';
import { type Delivery, NO_BYTES, weightOf } from '../protocol.ts';
import { own } from '../stored-serializer.ts';
import type { Books } from './dependencies.ts';
import { MAIL, type MailFields, parse } from './format.ts';
import type { Caller } from './output-gate.ts';

// Kinds of letter. Only the first is stored.
export const MESSAGE = 0;
/** A `readOnly` ask. */
export const QUERY = 1;
// The kinds from here on are looked at only when all before them have finished.
/** A timer that is due. The timer's own record stands for it in the store. */
export const TICK = 2;
export const STOP = 3;
export const DELETE = 4;
export const VOID = 5;

export const NO_THREAD = -1;

/** A place in an actor's queue. */
export class Letter implements Delivery {
  kind: number;
  readonly seq: number;
  readonly name: string;
  payload: Uint8Array;
  attempt = 1;
  reply: Delivery['reply'] = 'unwanted';
  /** The id of a message or a delete, or the key of a tick's timer. */
  id: string | undefined = undefined;
  /** It is for a spawned actor, and does not bring one into being. */
  needsSpawn = false;
  /** The thread whose room it holds. */
  thread = NO_THREAD;
  caller: Caller | undefined = undefined;
  isWritten = false;
  /** An earlier ledger accepted it, perhaps under other code. */
  isInherited = false;
  next: Letter | undefined = undefined;
  private readonly run: string;
  private readonly givenStamp: string | undefined;

  /** Without a stamp of its own it takes one from `run` and `seq`, which few ever look at. */
  constructor(
    kind: number,
    seq: number,
    run: string,
    stamp?: string,
    name = '',
    payload = NO_BYTES,
  ) {
    this.kind = kind;
    this.seq = seq;
    this.run = run;
    this.givenStamp = stamp;
    this.name = name;
    this.payload = payload;
  }

  get stamp(): string {
    return this.givenStamp ?? this.run + this.seq;
  }

  /** It is a result of `fanIn`, sent under a job. */
  get isResult(): boolean {
    return this.id !== undefined && this.kind === MESSAGE && isJobId(this.id);
  }
}

/** Past this weight of mail in memory, over all actors, new mail waits only in the store. */
const MAX_HELD_BYTES = 48 * 2 ** 20;
const PAGE_LETTERS = 1024;
const PAGE_BYTES = 2 ** 20;

type StoredLetter = [seq: number, fields: MailFields, payload: Uint8Array];

/** The letters ahead of any that is damaged. Throws only if the first is. */
function parseToDamage(page: readonly Entry[]): StoredLetter[] {
  const letters: StoredLetter[] = [];
  try {
    for (const { key, value } of page)
      letters.push([key as number, ...parse<MailFields>(MAIL, key, value)]);
  } catch (error) {
    if (letters.length === 0) throw error;
  }
  return letters;
}

/** What is known of the mail that is only in the store. */
interface Overflow {
  /** The numbers of the last letter read back, and of the last stored. */
  read: number;
  last: number;
  isReading: boolean;
  readonly askers: Map<number, Caller>;
  /** Letters of the kinds that are not stored, in order. */
  readonly between: Letter[];
}

/**
 * One actor's queue: its front in memory, and any overflow in the store alone. A message is written
 * when its batch closes, so one that is handled before then is never written at all.
 */
export class Mail {
  first: Letter | undefined = undefined;
  /** The first letter that has not been delivered to the actor's thread. */
  undelivered: Letter | undefined = undefined;
  /** How many letters before it are out, and what they weigh. */
  out = 0;
  outBytes = 0;
  /** Letters in the queue, in memory or only in the store. */
  depth = 0;
  /** Letters finished, as a 32-bit integer that wraps, and the count from which their rate is measured. */
  turns = 0;
  turnsBefore = 0;
  private last: Letter | undefined = undefined;
  private unwritten: Letter | undefined = undefined;
  private overflow: Overflow | undefined = undefined;
  private readonly books: Books;
  private readonly address: string;

  constructor(books: Books, address: string) {
    this.books = books;
    this.address = address;
  }

  get isEmpty(): boolean {
    return this.first === undefined && this.overflow === undefined;
  }

  get overflows(): boolean {
    return this.overflow !== undefined;
  }

  /** How many of the letters are stored, and the number of the last. */
  extent(): Extent {
    let [count, last] = [this.depth, this.overflow?.last];
    for (const { kind, seq } of this.letters()) {
      if (kind !== MESSAGE) count--;
      else last = Math.max(last ?? 0, seq);
    }
    return { count, last };
  }

  /** The store has `count` letters, up to number `last`. Call it before `add`. */
  recover(last: number, count: number): Overflow {
    this.depth += count;
    this.overflow = {
      read: this.last?.seq ?? 0,
      last,
      isReading: false,
      askers: new Map(),
      between: [],
    };
    return this.overflow;
  }

  /** Letters must come in the order of their numbers. */
  add(letter: Letter): void {
    const isFull = letter.kind === MESSAGE && this.books.mailBytes >= MAX_HELD_BYTES;
    const overflow = this.overflow ?? (isFull ? this.recover(0, 0) : undefined);
    this.depth++;
    if (overflow === undefined) {
      this.append(letter);
      this.unwritten ??= letter;
    } else if (letter.kind !== MESSAGE) overflow.between.push(letter);
    else {
      overflow.last = letter.seq;
      if (letter.caller) overflow.askers.set(letter.seq, letter.caller);
      this.write(letter);
    }
  }

  markDelivered(letter: Letter): void {
    this.undelivered = letter.next;
    this.out++;
    this.outBytes += letter.payload.length;
  }

  /** The letters that were out come back, to be delivered again. */
  recall(): void {
    this.undelivered = this.first;
    this.out = this.outBytes = 0;
  }

  /** Removes the first letter, from the store too. */
  shift(): Letter {
    const letter = this.first as Letter;
    this.first = letter.next;
    this.depth--;
    this.turns = (this.turns + 1) | 0;
    if (this.last === letter) this.last = undefined;
    if (this.unwritten === letter) this.unwritten = letter.next;
    if (this.undelivered === letter) this.undelivered = letter.next;
    else {
      this.out--;
      this.outBytes -= letter.payload.length;
    }
    letter.next = undefined;
    this.books.mailBytes -= weightOf(letter.payload);
    if (letter.isWritten) this.books.writer.delete(this.address, MAIL, letter.seq);
    return letter;
  }

  /** Removes the first letter, and leaves it in the store for the next ledger. */
  skip(): Letter {
    (this.first as Letter).isWritten = false;
    return this.shift();
  }

  /** The batch is closing. */
  flush(): void {
    for (let letter = this.unwritten; letter !== undefined; letter = letter.next) {
      letter.payload = own(letter.payload);
      if (letter.kind === MESSAGE && !letter.isWritten) this.write(letter);
    }
    this.unwritten = undefined;
  }

  /** The actor's records have been dropped, and the letters in memory must be written again. */
  rewrite(): void {
    for (const letter of this.letters()) letter.isWritten = false;
    this.unwritten = this.first;
  }

  /** Reads the next page of the overflow. Returns nothing if there is none, or that is under way. */
  refill(): Promise<void> | undefined {
    const { overflow } = this;
    return overflow === undefined || overflow.isReading ? undefined : this.read(overflow);
  }

  /** Every letter in memory. */
  *letters(): Generator<Letter> {
    for (let letter = this.first; letter !== undefined; letter = letter.next) yield letter;
    yield* this.overflow?.between ?? [];
  }

  /** Those who wait for letters that are only in the store. They are forgotten here. */
  takeAskers(): Caller[] {
    const askers = [...(this.overflow?.askers.values() ?? [])];
    this.overflow?.askers.clear();
    return askers;
  }

  /** Forgets everything, and changes nothing in the store. */
  clear(): void {
    this.overflow = undefined;
    for (const { payload } of this.letters()) this.books.mailBytes -= weightOf(payload);
    this.first = this.last = this.unwritten = undefined;
    this.depth = 0;
    this.recall();
  }

  private append(letter: Letter): void {
    if (this.last === undefined) this.first = letter;
    else this.last.next = letter;
    this.last = letter;
    this.undelivered ??= letter;
    this.books.mailBytes += weightOf(letter.payload);
  }

  private write(letter: Letter): void {
    const { records, run } = this.books;
    const { name, stamp, id, needsSpawn, thread } = letter;
    const fields: MailFields = [name, stamp, id, needsSpawn, run, thread];
    records.put(this.address, MAIL, letter.seq, fields, letter.payload);
    letter.isWritten = true;
  }

  private async read(overflow: Overflow): Promise<void> {
    const { books } = this;
    const { askers, between, last } = overflow;
    overflow.isReading = true;
    const limit = books.mailBytes < MAX_HELD_BYTES + 16 * PAGE_BYTES ? PAGE_LETTERS : 16;
    const maxBytes = (PAGE_BYTES * limit) / PAGE_LETTERS;
    books.mailBytes += maxBytes;
    let page: StoredLetter[];
    try {
      const wanted = { after: overflow.read, limit, maxBytes };
      page = parseToDamage(await scanToDamage(books.writer, this.address, MAIL, wanted));
    } catch (error) {
      overflow.isReading = false;
      if (this.overflow === overflow) throw error;
      return;
    } finally {
      books.mailBytes -= maxBytes;
    }
    if (this.overflow !== overflow) return;
    let passed = 0;
    for (const [seq, [name, stamp, id, needsSpawn, run, thread], payload] of page) {
      while (passed < between.length && between[passed].seq < seq) this.append(between[passed++]);
      const letter = new Letter(MESSAGE, seq, run, stamp, name, payload);
      letter.id = id;
      letter.needsSpawn = needsSpawn;
      letter.isInherited = run !== books.run;
      letter.thread = letter.isInherited ? NO_THREAD : thread;
      letter.caller = askers.get(seq);
      letter.isWritten = true;
      askers.delete(seq);
      this.append(letter);
      overflow.read = seq;
    }
    between.splice(0, passed);
    overflow.isReading = false;
    if (page.length === 0) overflow.read = last;
    if (overflow.read < overflow.last) return;
    this.overflow = undefined;
    for (const letter of between) this.append(letter);
    // Letters that were skipped earlier have been read again, and were not counted.
    this.depth = [...this.letters()].length;
  }
}
