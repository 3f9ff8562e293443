import { PostlaneError } from '../../../mailboxes/errors.ts';
import { quote } from '../../messaging/quote.ts';
import { type StoredLocator, weightOf } from '../protocol.ts';
import type { ActorEntry } from './actor-entry.ts';
import type { CoordinatorContext } from './dependencies.ts';
import { HeldSends } from './held-sends.ts';
import { NO_THREAD, QueuedMessage } from './message-queue.ts';
import type { OutputGate, StoredReply } from './output-gate.ts';
import { Watchers } from './watchers.ts';

/** Keeps track, for all parts of a coordinator, of what the open batch holds and what senders are owed. */
export class BatchTracker {
  readonly context: CoordinatorContext;
  readonly gate: OutputGate;
  readonly watchers: Watchers;
  readonly heldSends: HeldSends;
  /** Ends the coordinator, because the store has failed. */
  readonly fail: (cause: unknown) => void;
  /** Why the coordinator takes no more work. */
  failure: PostlaneError | undefined = undefined;
  private lastSeq = 0;
  private dirty: ActorEntry[] = [];
  /** By thread, the weight of what it sent: in the open batch, and in the one being committed. */
  private owed: number[];
  private owedNext: number[];

  constructor(context: CoordinatorContext, gate: OutputGate, fail: (cause: unknown) => void) {
    this.context = context;
    this.gate = gate;
    this.watchers = new Watchers(gate);
    this.heldSends = new HeldSends(gate);
    this.fail = fail;
    this.owed = new Array<number>(context.deps.threads).fill(0);
    this.owedNext = [...this.owed];
  }

  /** Something about the actor has changed, or is about to. */
  touch(entry: ActorEntry): void {
    entry.ticket = this.context.writer.request();
    if (entry.isDirty) return;
    entry.isDirty = true;
    this.dirty.push(entry);
  }

  /** Messages are numbered across all actors, so that adding one needs no read. */
  newMessage(kind: number, stamp?: string, name?: string, payload?: Uint8Array): QueuedMessage {
    return new QueuedMessage(kind, ++this.lastSeq, this.context.run, stamp, name, payload);
  }

  skipTo(seq: number): void {
    this.lastSeq = Math.max(this.lastSeq, seq);
  }

  credit(thread: number, to: Pick<StoredLocator, 'address' | 'home'>): void {
    if (thread !== NO_THREAD) this.context.deps.portOf(thread).credit(to, 1);
    this.heldSends.release(to.address, false);
  }

  /** Every thread gets all its room at the actor back. */
  resetCredit(entry: ActorEntry): void {
    for (const port of this.context.deps.ports()) port.credit(entry, Infinity);
    this.heldSends.release(entry.address, true);
  }

  releaseBytesLater(thread: number, payload: Uint8Array): void {
    if (thread !== NO_THREAD) this.owed[thread] += weightOf(payload);
    this.context.writer.request();
  }

  /** Gives an error to the caller or, with none, to the log and events. */
  reportError(
    { address }: Pick<ActorEntry, 'address'>,
    name: string,
    error: unknown,
    caller: StoredReply | undefined,
  ): void {
    if (caller !== undefined) caller.reject(error);
    else this.context.deps.env.hooks.report({ type: 'error', address, name, error });
  }

  /** Reports a message to a spawned actor that has been deleted. Returns the error for its sender. */
  deadLetter(
    entry: ActorEntry,
    name: string,
    payload: Uint8Array,
    caller: StoredReply | undefined,
  ): PostlaneError {
    const { env, storedSerializer } = this.context.deps;
    const text = `${quote(entry.address)} has been deleted, and did not handle ${quote(name)}. Spawn it again.`;
    const error = new PostlaneError('ACTOR_STOPPED', text, { delivery: 'not-sent' });
    let value: unknown;
    try {
      value = storedSerializer.unpack(payload);
    } catch {
      // A dead letter goes without a payload that is damaged.
    }
    env.deadLetter(entry.address, name, value, undefined);
    if (caller) this.gate.reveal(caller, true, error, entry.ticket);
    return error;
  }

  /** Writes what was put off until the batch closes. Returns the entries that are part of it. */
  closeBatch(): ActorEntry[] {
    const { dirty } = this;
    const { deps, writer } = this.context;
    const now = deps.env.clock.now();
    this.dirty = [];
    for (const entry of dirty) {
      entry.usedAt = now;
      entry.flush();
    }
    deps.retries?.flush(writer);
    [this.owed, this.owedNext] = [this.owedNext, this.owed];
    this.gate.closing();
    return dirty;
  }

  /** The batch that closed last is durable, or after a failure, no batch will be. */
  returnCredit(): void {
    this.releaseBytes(this.owedNext);
    if (this.failure !== undefined) this.releaseBytes(this.owed);
  }

  private releaseBytes(owed: number[]): void {
    for (let thread = 0; thread < owed.length; thread++) {
      const bytes = owed[thread];
      owed[thread] = 0;
      if (bytes > 0) this.context.deps.portOf(thread).releaseBytes(bytes);
    }
  }
}
