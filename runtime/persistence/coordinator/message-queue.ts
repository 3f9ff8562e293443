import { scanToDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { Entry, Extent } from '../../../mailboxes/recoverable/store.ts';
import { isJobId } from '../ids.ts';
import { type Delivery, NO_BYTES, weightOf } from '../protocol.ts';
import { own } from '../stored-serializer.ts';
import type { CoordinatorContext } from './dependencies.ts';
import { MAIL, type MailFields, parse } from './format.ts';
import type { StoredReply } from './output-gate.ts';

// Kinds of message. Only the first is stored.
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
export class QueuedMessage implements Delivery {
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
  caller: StoredReply | undefined = undefined;
  isWritten = false;
  /** An earlier coordinator accepted it, perhaps under other code. */
  isInherited = false;
  next: QueuedMessage | undefined = undefined;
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

  get timerKey(): string | undefined {
    return this.kind === TICK ? this.id : undefined;
  }

  /** It is a result of `fanIn`, sent under a job. */
  get isResult(): boolean {
    return this.id !== undefined && this.kind === MESSAGE && isJobId(this.id);
  }
}

/** Past this weight of mail in memory, over all actors, new mail waits only in the store. */
const MAX_HELD_BYTES = 48 * 2 ** 20;
const PAGE_MESSAGES = 1024;
const PAGE_BYTES = 2 ** 20;

type StoredMessage = [seq: number, fields: MailFields, payload: Uint8Array];

/** The messages ahead of any that is damaged. Throws only if the first is. */
function parseToDamage(page: readonly Entry[]): StoredMessage[] {
  const messages: StoredMessage[] = [];
  try {
    for (const { key, value } of page)
      messages.push([key as number, ...parse<MailFields>(MAIL, key, value)]);
  } catch (error) {
    if (messages.length === 0) throw error;
  }
  return messages;
}

/** What is known of the mail that is only in the store. */
interface Overflow {
  /** The numbers of the last message read back, and of the last stored. */
  read: number;
  last: number;
  isReading: boolean;
  readonly askers: Map<number, StoredReply>;
  /** Messages of the kinds that are not stored, in order. */
  readonly between: QueuedMessage[];
}

/**
 * One actor's queue: its front in memory, and any overflow in the store alone. A message is written
 * when its batch closes, so one that is handled before then is never written at all.
 */
export class MessageQueue {
  first: QueuedMessage | undefined = undefined;
  /** The first message that has not been delivered to the actor's thread. */
  undelivered: QueuedMessage | undefined = undefined;
  /** How many messages before it are out, and what they weigh. */
  out = 0;
  outBytes = 0;
  /** Messages in the queue, in memory or only in the store. */
  depth = 0;
  /** Messages finished, as a 32-bit integer that wraps, and the count from which their rate is measured. */
  turns = 0;
  turnsBefore = 0;
  private last: QueuedMessage | undefined = undefined;
  private unwritten: QueuedMessage | undefined = undefined;
  private overflow: Overflow | undefined = undefined;
  private readonly context: CoordinatorContext;
  private readonly address: string;

  constructor(context: CoordinatorContext, address: string) {
    this.context = context;
    this.address = address;
  }

  get isEmpty(): boolean {
    return this.first === undefined && this.overflow === undefined;
  }

  get overflows(): boolean {
    return this.overflow !== undefined;
  }

  /** How many of the messages are stored, and the number of the last. */
  extent(): Extent {
    let [count, last] = [this.depth, this.overflow?.last];
    for (const { kind, seq } of this.messages()) {
      if (kind !== MESSAGE) count--;
      else last = Math.max(last ?? 0, seq);
    }
    return { count, last };
  }

  /** The store has `count` messages, up to number `last`. Call it before `add`. */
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

  /** Messages must come in the order of their numbers. */
  add(message: QueuedMessage): void {
    const isFull = message.kind === MESSAGE && this.context.mailBytes >= MAX_HELD_BYTES;
    const overflow = this.overflow ?? (isFull ? this.recover(0, 0) : undefined);
    this.depth++;
    if (overflow === undefined) {
      this.append(message);
      this.unwritten ??= message;
    } else if (message.kind !== MESSAGE) overflow.between.push(message);
    else {
      overflow.last = message.seq;
      if (message.caller) overflow.askers.set(message.seq, message.caller);
      this.write(message);
    }
  }

  markDelivered(message: QueuedMessage): void {
    this.undelivered = message.next;
    this.out++;
    this.outBytes += message.payload.length;
  }

  /** The messages that were out come back, to be delivered again. */
  recall(): void {
    this.undelivered = this.first;
    this.out = this.outBytes = 0;
  }

  /** Removes the first message, from the store too. */
  shift(): QueuedMessage {
    const message = this.first as QueuedMessage;
    this.first = message.next;
    this.depth--;
    this.turns = (this.turns + 1) | 0;
    if (this.last === message) this.last = undefined;
    if (this.unwritten === message) this.unwritten = message.next;
    if (this.undelivered === message) this.undelivered = message.next;
    else {
      this.out--;
      this.outBytes -= message.payload.length;
    }
    message.next = undefined;
    this.context.mailBytes -= weightOf(message.payload);
    if (message.isWritten) this.context.writer.delete(this.address, MAIL, message.seq);
    return message;
  }

  /** Removes the first message, and leaves it in the store for the next coordinator. */
  skip(): QueuedMessage {
    (this.first as QueuedMessage).isWritten = false;
    return this.shift();
  }

  /** The batch is closing. */
  flush(): void {
    for (let message = this.unwritten; message !== undefined; message = message.next) {
      message.payload = own(message.payload);
      if (message.kind === MESSAGE && !message.isWritten) this.write(message);
    }
    this.unwritten = undefined;
  }

  /** The actor's records have been dropped, and the messages in memory must be written again. */
  rewrite(): void {
    for (const message of this.messages()) message.isWritten = false;
    this.unwritten = this.first;
  }

  /** Reads the next page of the overflow. Returns nothing if there is none, or that is under way. */
  refill(): Promise<void> | undefined {
    const { overflow } = this;
    return overflow === undefined || overflow.isReading ? undefined : this.read(overflow);
  }

  /** Every message in memory. */
  *messages(): Generator<QueuedMessage> {
    for (let message = this.first; message !== undefined; message = message.next) yield message;
    yield* this.overflow?.between ?? [];
  }

  /** Those who wait for messages that are only in the store. They are forgotten here. */
  takeAskers(): StoredReply[] {
    const askers = [...(this.overflow?.askers.values() ?? [])];
    this.overflow?.askers.clear();
    return askers;
  }

  /** Forgets everything, and changes nothing in the store. */
  clear(): void {
    this.overflow = undefined;
    for (const { payload } of this.messages()) this.context.mailBytes -= weightOf(payload);
    this.first = this.last = this.unwritten = undefined;
    this.depth = 0;
    this.recall();
  }

  private append(message: QueuedMessage): void {
    if (this.last === undefined) this.first = message;
    else this.last.next = message;
    this.last = message;
    this.undelivered ??= message;
    this.context.mailBytes += weightOf(message.payload);
  }

  private write(message: QueuedMessage): void {
    const { records, run } = this.context;
    const { name, stamp, id, needsSpawn, thread } = message;
    const fields: MailFields = [name, stamp, id, needsSpawn, run, thread];
    records.put(this.address, MAIL, message.seq, fields, message.payload);
    message.isWritten = true;
  }

  private async read(overflow: Overflow): Promise<void> {
    const { context } = this;
    const { askers, between, last } = overflow;
    overflow.isReading = true;
    const limit = context.mailBytes < MAX_HELD_BYTES + 16 * PAGE_BYTES ? PAGE_MESSAGES : 16;
    const maxBytes = (PAGE_BYTES * limit) / PAGE_MESSAGES;
    context.mailBytes += maxBytes;
    let page: StoredMessage[];
    try {
      const wanted = { after: overflow.read, limit, maxBytes };
      page = parseToDamage(await scanToDamage(context.writer, this.address, MAIL, wanted));
    } catch (error) {
      overflow.isReading = false;
      if (this.overflow === overflow) throw error;
      return;
    } finally {
      context.mailBytes -= maxBytes;
    }
    if (this.overflow !== overflow) return;
    let passed = 0;
    for (const [seq, [name, stamp, id, needsSpawn, run, thread], payload] of page) {
      while (passed < between.length && between[passed].seq < seq) this.append(between[passed++]);
      const message = new QueuedMessage(MESSAGE, seq, run, stamp, name, payload);
      message.id = id;
      message.needsSpawn = needsSpawn;
      message.isInherited = run !== context.run;
      message.thread = message.isInherited ? NO_THREAD : thread;
      message.caller = askers.get(seq);
      message.isWritten = true;
      askers.delete(seq);
      this.append(message);
      overflow.read = seq;
    }
    between.splice(0, passed);
    overflow.isReading = false;
    if (page.length === 0) overflow.read = last;
    if (overflow.read < overflow.last) return;
    this.overflow = undefined;
    for (const message of between) this.append(message);
    // Messages that were skipped earlier have been read again, and were not counted.
    this.depth = [...this.messages()].length;
  }
}
