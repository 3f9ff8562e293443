import { PostlaneError } from '../../../mailboxes/errors.ts';
import { quote } from '../../messaging/quote.ts';
import { type StoredLocator, weightOf } from '../protocol.ts';
import type { Folio } from './actor-entry.ts';
import type { Books } from './dependencies.ts';
import { Letter, NO_THREAD } from './message-queue.ts';
import type { Caller, Gate } from './output-gate.ts';
import { Watchers } from './watchers.ts';

/** Keeps track, for all parts of a ledger, of what the open batch holds and what senders are owed. */
export class Clerk {
  readonly books: Books;
  readonly gate: Gate;
  readonly watchers: Watchers;
  /** Ends the ledger, because the store has failed. */
  readonly fail: (cause: unknown) => void;
  /** Why the ledger takes no more work. */
  failure: PostlaneError | undefined = undefined;
  private lastSeq = 0;
  private dirty: Folio[] = [];
  /** By thread, the weight of what it sent: in the open batch, and in the one being committed. */
  private owed: number[];
  private owedNext: number[];

  constructor(books: Books, gate: Gate, fail: (cause: unknown) => void) {
    this.books = books;
    this.gate = gate;
    this.watchers = new Watchers(gate);
    this.fail = fail;
    this.owed = new Array<number>(books.premises.threads).fill(0);
    this.owedNext = [...this.owed];
  }

  /** Something about the actor has changed, or is about to. */
  touch(folio: Folio): void {
    folio.ticket = this.books.writer.request();
    if (folio.isDirty) return;
    folio.isDirty = true;
    this.dirty.push(folio);
  }

  /** Letters are numbered across all actors, so that adding one needs no read. */
  newLetter(kind: number, stamp?: string, name?: string, payload?: Uint8Array): Letter {
    return new Letter(kind, ++this.lastSeq, this.books.run, stamp, name, payload);
  }

  skipTo(seq: number): void {
    this.lastSeq = Math.max(this.lastSeq, seq);
  }

  credit(thread: number, to: Pick<StoredLocator, 'address' | 'home'>): void {
    if (thread !== NO_THREAD) this.books.premises.portOf(thread).credit(to, 1);
  }

  /** Every thread gets all its room at the actor back. */
  forgive(folio: Folio): void {
    for (const port of this.books.premises.ports()) port.credit(folio, Infinity);
  }

  relieveLater(thread: number, payload: Uint8Array): void {
    if (thread !== NO_THREAD) this.owed[thread] += weightOf(payload);
    this.books.writer.request();
  }

  /** Gives an error to the caller or, with none, to the log and events. */
  complain(
    { address }: Pick<Folio, 'address'>,
    name: string,
    error: unknown,
    caller: Caller | undefined,
  ): void {
    if (caller !== undefined) caller.reject(error);
    else this.books.premises.stage.world.report({ type: 'error', address, name, error });
  }

  /** Reports a message to a spawned actor that has been deleted. Returns the error for its sender. */
  bury(folio: Folio, name: string, payload: Uint8Array, caller: Caller | undefined): PostlaneError {
    const { stage, packer } = this.books.premises;
    const text = `${quote(folio.address)} has been deleted, and did not handle ${quote(name)}. Spawn it again.`;
    const error = new PostlaneError('ACTOR_STOPPED', text, { delivery: 'not-sent' });
    let value: unknown;
    try {
      value = packer.unpack(payload);
    } catch {
      // A dead letter goes without a payload that is damaged.
    }
    stage.bury(folio.address, name, value, undefined);
    if (caller) this.gate.reveal(caller, true, error, folio.ticket);
    return error;
  }

  /** Writes what was put off until the batch closes. Returns the folios that are part of it. */
  closeBatch(): Folio[] {
    const { dirty } = this;
    const { premises, writer } = this.books;
    const now = premises.stage.clock.now();
    this.dirty = [];
    for (const folio of dirty) {
      folio.usedAt = now;
      folio.flush();
    }
    premises.retries?.flush(writer);
    [this.owed, this.owedNext] = [this.owedNext, this.owed];
    this.gate.closing();
    return dirty;
  }

  /** The batch that closed last is durable, or after a failure, no batch will be. */
  repay(): void {
    this.relieve(this.owedNext);
    if (this.failure !== undefined) this.relieve(this.owed);
  }

  private relieve(owed: number[]): void {
    for (let thread = 0; thread < owed.length; thread++) {
      const bytes = owed[thread];
      owed[thread] = 0;
      if (bytes > 0) this.books.premises.portOf(thread).relieve(bytes);
    }
  }
}
