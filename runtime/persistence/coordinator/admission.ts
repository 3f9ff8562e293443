import { PostlaneError } from '../../../mailboxes/errors.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import { unknownMessage } from '../../actor/activation.ts';
import { DEFAULT_CAPACITY } from '../../mailboxes/specs.ts';
import { bareName } from '../../messaging/headers.ts';
import { quote } from '../../messaging/quote.ts';
import type { Outcome } from '../../messaging/ref-types.ts';
import { damageTo } from '../damage.ts';
import * as ids from '../ids.ts';
import { isMessage, isReadOnly, NO_BYTES, type Request, type Send } from '../protocol.ts';
import type { ActorCache } from './actor-cache.ts';
import { type ActorEntry, BY_CALLER, BY_TURN, type PendingRequest } from './actor-entry.ts';
import type { BatchTracker } from './batch-tracker.ts';
import { CARRIED_OUT, outboxMark, senderMark } from './deduplication.ts';
import type { DeliveryLoop } from './delivery-loop.ts';
import type { Receipt } from './dependencies.ts';
import { FAILURES, type FailureFields, parse } from './format.ts';
import type { IdExpiry } from './id-expiry.ts';
import { MESSAGE, NO_THREAD, QUERY, STOP } from './message-queue.ts';
import type { StoredReply } from './output-gate.ts';

/** Posts whose ids are read from the store together. */
const ROUND = 1024;
/** An actor with this much mail is loaded out of turn, well before its senders run out of room. */
const URGENT_DEPTH = 4096;

/** These have to wait for something, and all behind them wait too. */
const takesTime = ({ kind }: Request): boolean =>
  kind === 'delete' || kind === 'resend' || kind === 'discard';

const notSent = (code: PostlaneError['code'], text: string): PostlaneError =>
  new PostlaneError(code, text, { delivery: 'not-sent' });

/** Admits the requests for each actor in the order they came, and drops those it has seen before. */
export class Admission {
  /** The entries with requests that wait. */
  readonly waiting = new Set<ActorEntry>();
  private readonly tracker: BatchTracker;
  private readonly deliveryLoop: DeliveryLoop;
  private readonly cache: ActorCache;
  private readonly expiry: IdExpiry;

  constructor(
    tracker: BatchTracker,
    deliveryLoop: DeliveryLoop,
    cache: ActorCache,
    expiry: IdExpiry,
  ) {
    this.tracker = tracker;
    this.deliveryLoop = deliveryLoop;
    this.cache = cache;
    this.expiry = expiry;
  }

  take(entry: ActorEntry, request: Request, caller: StoredReply | undefined, thread: number): void {
    if (!entry.isAdmitted) this.prioritize(entry, request);
    if (entry.pending !== undefined) entry.pending.push({ request, caller, thread });
    else if (this.isReady(entry, request)) {
      this.admit(entry, request, caller, thread, undefined);
    } else this.beginWaiting(entry, { request, caller, thread });
  }

  /** Puts a message that has passed every check in its queue. */
  enqueue(
    entry: ActorEntry,
    { to, name, payload, id }: Omit<Send, 'stamp'>,
    stamp: string | undefined,
    thread: number,
    asker?: StoredReply,
  ): void {
    const message = this.tracker.newMessage(MESSAGE, stamp, name, payload);
    message.id = id;
    message.needsSpawn = to.capacity !== undefined;
    message.thread = thread;
    message.caller = asker;
    this.tracker.touch(entry);
    if (id !== undefined && !ids.isJobId(id)) {
      const fingerprint = ids.fingerprint(name, payload);
      entry.receipts.set(id, { status: 'queued', fingerprint, value: NO_BYTES });
      if (ids.isNumbered(id)) entry.receipts.setMark(senderMark(id), ids.seqOf(id));
    }
    this.deliveryLoop.add(entry, message);
    if (entry.isAdmitted || thread === NO_THREAD) return;
    // The loaded actors may all be waiting for room in this mailbox.
    const isSmall = (to.capacity ?? DEFAULT_CAPACITY) < URGENT_DEPTH;
    if (isSmall || entry.mail.depth >= URGENT_DEPTH) this.cache.admitNow(entry);
  }

  /** Says how soon a request needs its actor loaded. Those not named here need only its records. */
  private prioritize(entry: ActorEntry, { kind }: Request): void {
    if (kind === 'tell' || kind === 'send' || kind === 'resend') entry.wokenBy(BY_CALLER);
    else if (kind === 'parcels') entry.wokenBy(BY_TURN);
    else if (kind === 'ask' || kind === 'spawn' || kind === 'stop' || kind === 'delete')
      this.cache.admitNow(entry);
  }

  private isReady(entry: ActorEntry, request: Request): boolean {
    const { id, parcels } = request;
    if (entry.behavior === undefined && !this.cache.openBlank(entry)) return false;
    if (parcels === undefined && (id === undefined || ids.isRetryId(id)))
      return !takesTime(request);
    const keys = new Set<string>();
    addMissing(entry, request, keys);
    return keys.size === 0 && !takesTime(request);
  }

  private beginWaiting(entry: ActorEntry, first: PendingRequest): void {
    const posts = [first];
    entry.pending = posts;
    this.waiting.add(entry);
    this.cache
      .withRecords(entry, () => this.drain(entry, posts))
      .catch(this.tracker.fail)
      .finally(() => entry.pending === undefined && this.waiting.delete(entry));
  }

  private async drain(entry: ActorEntry, posts: PendingRequest[]): Promise<void> {
    while (posts.length > 0 && !entry.isDropped) {
      const refusal = entry.behavior ? undefined : await this.cache.define(entry);
      if (entry.isDropped) return;
      if (takesTime(posts[0].request)) {
        await this.carryOut(entry, posts[0]);
        posts.shift();
        continue;
      }
      const keys = new Set<string>();
      let count = 0;
      while (count < Math.min(ROUND, posts.length) && !takesTime(posts[count].request)) {
        addMissing(entry, posts[count++].request, keys);
      }
      const damaged = keys.size > 0 ? await entry.receipts.fetch(keys) : undefined;
      // An entry that was dropped meanwhile has no posts left.
      for (const { request, caller, thread } of posts.splice(0, count)) {
        const isAboutJob = request.kind === 'job' || request.kind === 'clear';
        const damage =
          (isAboutJob && entry.damage) || (damaged?.size && damageOf(entry, request, damaged));
        if (damage) this.refuse(entry, request, caller, thread, damage);
        else this.admit(entry, request, caller, thread, entry.damage ?? refusal);
      }
      entry.knownReceipts?.endFetch();
    }
    entry.pending = undefined;
  }

  private refuse(
    entry: ActorEntry,
    request: Request,
    caller: StoredReply | undefined,
    thread: number,
    error: PostlaneError,
  ): void {
    this.tracker.reportError(entry, request.name, error, caller);
    if (!isMessage(request)) return;
    this.tracker.releaseBytesLater(thread, request.payload);
    this.tracker.credit(thread, entry);
  }

  private admit(
    entry: ActorEntry,
    request: Request,
    caller: StoredReply | undefined,
    thread: number,
    refusal: unknown,
  ): void {
    const { tracker } = this;
    const { kind } = request;
    const isRefused = refusal !== undefined && kind !== 'tell';
    if (isMessage(request)) {
      tracker.releaseBytesLater(thread, request.payload);
      if (isRefused) caller?.reject(refusal);
      if (isRefused || !this.accept(entry, request, caller, thread)) tracker.credit(thread, entry);
    } else if (kind === 'outcome' || kind === 'lookup') {
      const answer = kind === 'lookup' ? located(entry) : this.outcome(entry, request.id as string);
      if (caller) tracker.gate.reveal(caller, false, answer, entry.ticket);
    } else if (kind === 'job') {
      const merged = [...(entry.jobs?.get(request.name) ?? [])];
      if (caller) tracker.gate.reveal(caller, false, merged, entry.ticket);
    } else if (kind === 'clear') {
      tracker.touch(entry);
      entry.clearJob(request.name);
      if (caller) tracker.gate.answer(caller, false, undefined);
    } else if (kind === 'stop') {
      if (entry.isHalted || isRefused) tracker.watchers.announce(entry.address, 'stopped');
      else this.deliveryLoop.add(entry, tracker.newMessage(STOP));
    } else if (isRefused) tracker.reportError(entry, kind, refusal, caller);
    else if (kind === 'spawn') this.deliveryLoop.spawn(entry, request, caller);
    else this.receive(entry, request, caller);
  }

  /** False when the message takes no place in the queue. */
  private accept(
    entry: ActorEntry,
    request: Request,
    caller: StoredReply | undefined,
    thread: number,
  ): boolean {
    const { tracker } = this;
    const { kind, to, name, payload, id } = request;
    if (to.capacity !== undefined && !entry.exists) {
      tracker.deadLetter(entry, name, payload, caller);
      return false;
    }
    const isQuery = kind === 'ask' && (id === undefined || ids.isRetryId(id));
    if (isQuery && entry.behavior && isReadOnly(entry.behavior, name)) {
      const message = tracker.newMessage(QUERY, undefined, name, payload);
      message.thread = thread;
      message.caller = caller;
      this.deliveryLoop.add(entry, message);
      return true;
    }
    if (id !== undefined && this.isAnswered(entry, request, id, caller)) return false;
    // A handler may run before its message is durable, so one that is sent again keeps its stamp.
    const stamp = id && `${id.length}:${id}${entry.address}`;
    this.enqueue(entry, request, stamp, thread, kind === 'ask' ? caller : undefined);
    if (kind === 'ask' || caller === undefined) return true;
    tracker.gate.countSend();
    // This node's own threads have waited for room already.
    if (kind === 'send' && thread === NO_THREAD && !caller.isTell && !entry.isHalted) {
      tracker.heldSends.confirm(entry.address, entry.mail, caller, to.capacity);
    } else tracker.gate.answer(caller, false, undefined);
    return true;
  }

  /** Deals with a message whose id has been seen before, or is out of turn. */
  private isAnswered(
    entry: ActorEntry,
    { kind, name, payload }: Pick<Request, 'kind' | 'name' | 'payload'>,
    id: string,
    caller: StoredReply | undefined,
  ): boolean {
    const { gate, context } = this.tracker;
    const { receipts, address, ticket, behavior } = entry;
    const ahead = ids.isNumbered(id) ? ids.seqOf(id) - receipts.mark(senderMark(id)) : undefined;
    const receipt = ahead !== undefined && ahead > 0 ? undefined : receipts.get(id);
    if (ahead === 1 || (ahead === undefined && receipt === undefined)) return false;
    const subject = `Message ${quote(name)} to ${quote(address)} has the id ${ids.showId(id)}`;
    const refuse = (error: PostlaneError): void => {
      if (caller) gate.reveal(caller, true, error, ticket);
      else this.tracker.reportError(entry, name, error, undefined);
    };
    if (ahead !== undefined && ahead > 1) {
      const next = ids.seqOf(id) - ahead + 1;
      refuse(
        notSent('SEQUENCE_GAP', `${subject}, and that sender's next is ${next}. Send that first.`),
      );
    } else if (
      receipt &&
      !ids.isRuntimeId(id) &&
      receipt.fingerprint !== ids.fingerprint(name, payload)
    ) {
      refuse(
        notSent('ID_CONFLICT', `${subject}, which a different message had. Give it a new id.`),
      );
    } else if (caller === undefined) return true;
    else if (kind !== 'ask') gate.reveal(caller, false, undefined, ticket);
    else if (receipt === undefined) {
      const text = `${subject}. It has run, and its reply is no longer kept. Treat it as done.`;
      refuse(new PostlaneError('OUTCOME_EXPIRED', text));
    } else if (receipt.status === 'queued' && behavior?.handlers.has(bareName(name)) === false) {
      refuse(unknownMessage(behavior, address, bareName(name)));
    } else if (receipt.status === 'queued') {
      const others = receipts.askers.get(id)?.filter(({ settled }) => !settled) ?? [];
      receipts.askers.set(id, [...others, caller]);
      this.deliveryLoop.revive(entry);
    } else if (receipt.status === 'done') gate.reveal(caller, false, receipt.value, ticket);
    else gate.reveal(caller, true, context.deps.storedSerializer.unpack(receipt.value), ticket);
    return true;
  }

  /** Takes the parcels of an outbox that have not come before. */
  private receive(
    entry: ActorEntry,
    { name, parcels = [] }: Request,
    caller: StoredReply | undefined,
  ): void {
    const { receipts } = entry;
    const mark = outboxMark(name);
    for (const parcel of parcels) {
      if (parcel.seq <= receipts.mark(mark)) continue;
      this.tracker.touch(entry);
      receipts.setMark(mark, parcel.seq);
      const { id } = parcel;
      const isAnswered = id && this.isAnswered(entry, { ...parcel, kind: 'tell' }, id, undefined);
      if (!isAnswered) this.enqueue(entry, parcel, parcel.stamp, NO_THREAD);
    }
    if (caller) this.tracker.gate.answer(strictly(caller), false, undefined);
  }

  /** A reply or an error is given as bytes. */
  private outcome({ receipts }: ActorEntry, id: string): Outcome {
    if (ids.isNumbered(id) && ids.seqOf(id) > receipts.mark(senderMark(id))) {
      return { status: 'absent', since: 0 };
    }
    const receipt = receipts.get(id);
    if (receipt !== undefined) return outcomeOf(receipt);
    if (ids.isNumbered(id)) return { status: 'expired' };
    return { status: 'absent', since: this.expiry.since };
  }

  private async carryOut(entry: ActorEntry, { request, caller }: PendingRequest): Promise<void> {
    const { tracker } = this;
    const { writer } = tracker.context;
    const { kind, to, name: key, id } = request;
    if (id !== undefined && entry.receipts.get(id) !== undefined) {
      if (caller) tracker.gate.reveal(caller, false, kind !== 'delete', entry.ticket);
      return;
    }
    if (kind === 'delete') await this.deliveryLoop.delete(entry, id);
    const kept = kind === 'delete' ? undefined : await this.readFailure(entry, key);
    if (entry.isDropped) return;
    if (kind === 'resend' && kept instanceof PostlaneError) {
      tracker.reportError(entry, kind, kept, caller);
      return;
    }
    if (kept !== undefined) writer.delete(entry.address, FAILURES, key);
    if (kind === 'resend' && Array.isArray(kept)) {
      const [[name, stamp], payload] = kept;
      this.enqueue(entry, { to, name, payload, id: undefined }, stamp, NO_THREAD);
    }
    if (id !== undefined && kept !== undefined) {
      tracker.touch(entry);
      entry.receipts.set(id, CARRIED_OUT);
    }
    if (caller) tracker.gate.answer(caller, false, kept !== undefined);
  }

  private async readFailure(
    { address }: ActorEntry,
    key: string,
  ): Promise<[FailureFields, Uint8Array] | PostlaneError | undefined> {
    try {
      const kept = await this.tracker.context.writer.get(address, FAILURES, key);
      return kept && parse<FailureFields>(FAILURES, key, kept);
    } catch (error) {
      if (!isDamage(error)) throw error;
      return damageTo(address, error, 'That kept failure can only be discarded.');
    }
  }
}

/** The same caller, never answered ahead of the disk. */
const strictly = (caller: StoredReply): StoredReply => ({
  isStrict: true,
  resolve: (value) => caller.resolve(value),
  reject: (error) => caller.reject(error),
});

/** The answer to a lookup. */
export type Located = { readonly capacity: number | undefined } | undefined;

const located = ({ exists, hadRows, spawned, mail }: ActorEntry): Located =>
  exists || hadRows || !mail.isEmpty ? { capacity: spawned?.capacity } : undefined;

function outcomeOf({ status, value }: Receipt): Outcome {
  if (status === 'queued') return { status };
  return status === 'done' ? { status, reply: value } : { status, error: value };
}

/** Why one of the receipts or marks that a request needs could not be fetched. */
function damageOf(
  entry: ActorEntry,
  request: Request,
  damaged: ReadonlyMap<string, PostlaneError>,
): PostlaneError | undefined {
  const keys = new Set<string>();
  addMissing(entry, request, keys);
  for (const key of keys) if (damaged.has(key)) return damaged.get(key);
  return undefined;
}

function addMissing(entry: ActorEntry, { id, name, parcels }: Request, keys: Set<string>): void {
  if (id !== undefined) entry.receipts.addMissing(id, keys);
  if (parcels === undefined) return;
  entry.receipts.addMissing(outboxMark(name), keys);
  for (const parcel of parcels) if (parcel.id) entry.receipts.addMissing(parcel.id, keys);
}
