import { PostlaneError } from '../../../mailboxes/errors.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import { unknownMessage } from '../../actor/supervision.ts';
import { DEFAULT_CAPACITY } from '../../mailboxes/mailbox.ts';
import { untagged } from '../../messaging/headers.ts';
import { quote } from '../../messaging/quote.ts';
import type { Outcome } from '../../messaging/ref-types.ts';
import { damageTo } from '../damage.ts';
import * as ids from '../ids.ts';
import { isMessage, isReadOnly, NO_BYTES, type Request, type Send } from '../protocol.ts';
import type { Shelf } from './actor-cache.ts';
import { BY_CALLER, BY_TURN, type Folio, type Post } from './actor-entry.ts';
import type { Clerk } from './batch-tracker.ts';
import { CARRIED_OUT, outboxMark, senderMark } from './deduplication.ts';
import type { Dispatcher } from './delivery-loop.ts';
import type { Receipt } from './dependencies.ts';
import { FAILURES, type FailureFields, parse } from './format.ts';
import type { Expiry } from './id-expiry.ts';
import { MESSAGE, NO_THREAD, QUERY, STOP } from './message-queue.ts';
import type { Caller } from './output-gate.ts';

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
export class Intake {
  /** The folios with requests that wait. */
  readonly waiting = new Set<Folio>();
  private readonly clerk: Clerk;
  private readonly dispatcher: Dispatcher;
  private readonly shelf: Shelf;
  private readonly expiry: Expiry;

  constructor(clerk: Clerk, dispatcher: Dispatcher, shelf: Shelf, expiry: Expiry) {
    this.clerk = clerk;
    this.dispatcher = dispatcher;
    this.shelf = shelf;
    this.expiry = expiry;
  }

  take(folio: Folio, request: Request, caller: Caller | undefined, thread: number): void {
    if (!folio.isAdmitted) this.prioritize(folio, request);
    if (folio.intake !== undefined) folio.intake.push({ request, caller, thread });
    else if (this.isReady(folio, request)) {
      this.admit(folio, request, caller, thread, undefined);
    } else this.beginWaiting(folio, { request, caller, thread });
  }

  /** Puts a message that has passed every check in its queue. */
  enqueue(
    folio: Folio,
    { to, name, payload, id }: Omit<Send, 'stamp'>,
    stamp: string | undefined,
    thread: number,
    asker?: Caller,
  ): void {
    const letter = this.clerk.newLetter(MESSAGE, stamp, name, payload);
    letter.id = id;
    letter.needsSpawn = to.capacity !== undefined;
    letter.thread = thread;
    letter.caller = asker;
    this.clerk.touch(folio);
    if (id !== undefined && !ids.isJobId(id)) {
      const fingerprint = ids.fingerprint(name, payload);
      folio.receipts.set(id, { status: 'queued', fingerprint, value: NO_BYTES });
      if (ids.isNumbered(id)) folio.receipts.setMark(senderMark(id), ids.seqOf(id));
    }
    this.dispatcher.add(folio, letter);
    if (folio.isAdmitted || thread === NO_THREAD) return;
    // The loaded actors may all be waiting for room in this mailbox.
    const isSmall = (to.capacity ?? DEFAULT_CAPACITY) < URGENT_DEPTH;
    if (isSmall || folio.mail.depth >= URGENT_DEPTH) this.shelf.admitNow(folio);
  }

  /** Says how soon a request needs its actor loaded. Those not named here need only its records. */
  private prioritize(folio: Folio, { kind }: Request): void {
    if (kind === 'tell' || kind === 'send' || kind === 'resend') folio.wokenBy(BY_CALLER);
    else if (kind === 'parcels') folio.wokenBy(BY_TURN);
    else if (kind === 'ask' || kind === 'spawn' || kind === 'stop' || kind === 'delete')
      this.shelf.admitNow(folio);
  }

  private isReady(folio: Folio, request: Request): boolean {
    const { id, parcels } = request;
    if (folio.behavior === undefined && !this.shelf.openBlank(folio)) return false;
    if (parcels === undefined && (id === undefined || ids.isRetryId(id)))
      return !takesTime(request);
    const keys = new Set<string>();
    addMissing(folio, request, keys);
    return keys.size === 0 && !takesTime(request);
  }

  private beginWaiting(folio: Folio, first: Post): void {
    const posts = [first];
    folio.intake = posts;
    this.waiting.add(folio);
    this.shelf
      .withRecords(folio, () => this.drain(folio, posts))
      .catch(this.clerk.fail)
      .finally(() => folio.intake === undefined && this.waiting.delete(folio));
  }

  private async drain(folio: Folio, posts: Post[]): Promise<void> {
    while (posts.length > 0 && !folio.isDropped) {
      const refusal = folio.behavior ? undefined : await this.shelf.define(folio);
      if (folio.isDropped) return;
      if (takesTime(posts[0].request)) {
        await this.carryOut(folio, posts[0]);
        posts.shift();
        continue;
      }
      const keys = new Set<string>();
      let count = 0;
      while (count < Math.min(ROUND, posts.length) && !takesTime(posts[count].request)) {
        addMissing(folio, posts[count++].request, keys);
      }
      const damaged = keys.size > 0 ? await folio.receipts.fetch(keys) : undefined;
      // A folio that was dropped meanwhile has no posts left.
      for (const { request, caller, thread } of posts.splice(0, count)) {
        const isAboutJob = request.kind === 'job' || request.kind === 'clear';
        const damage =
          (isAboutJob && folio.damage) || (damaged?.size && damageOf(folio, request, damaged));
        if (damage) this.refuse(folio, request, caller, thread, damage);
        else this.admit(folio, request, caller, thread, folio.damage ?? refusal);
      }
      folio.knownReceipts?.endFetch();
    }
    folio.intake = undefined;
  }

  private refuse(
    folio: Folio,
    request: Request,
    caller: Caller | undefined,
    thread: number,
    error: PostlaneError,
  ): void {
    this.clerk.complain(folio, request.name, error, caller);
    if (!isMessage(request)) return;
    this.clerk.relieveLater(thread, request.payload);
    this.clerk.credit(thread, folio);
  }

  private admit(
    folio: Folio,
    request: Request,
    caller: Caller | undefined,
    thread: number,
    refusal: unknown,
  ): void {
    const { clerk } = this;
    const { kind } = request;
    const isRefused = refusal !== undefined && kind !== 'tell';
    if (isMessage(request)) {
      clerk.relieveLater(thread, request.payload);
      if (isRefused) caller?.reject(refusal);
      if (isRefused || !this.accept(folio, request, caller, thread)) clerk.credit(thread, folio);
    } else if (kind === 'outcome' || kind === 'lookup') {
      const answer = kind === 'lookup' ? located(folio) : this.outcome(folio, request.id as string);
      if (caller) clerk.gate.reveal(caller, false, answer, folio.ticket);
    } else if (kind === 'job') {
      const merged = [...(folio.jobs?.get(request.name) ?? [])];
      if (caller) clerk.gate.reveal(caller, false, merged, folio.ticket);
    } else if (kind === 'clear') {
      clerk.touch(folio);
      folio.clearJob(request.name);
      if (caller) clerk.gate.answer(caller, false, undefined);
    } else if (kind === 'stop') {
      if (folio.isHalted || isRefused) clerk.watchers.announce(folio.address, 'stopped');
      else this.dispatcher.add(folio, clerk.newLetter(STOP));
    } else if (isRefused) clerk.complain(folio, kind, refusal, caller);
    else if (kind === 'spawn') this.dispatcher.spawn(folio, request, caller);
    else this.receive(folio, request, caller);
  }

  /** False when the message takes no place in the queue. */
  private accept(
    folio: Folio,
    request: Request,
    caller: Caller | undefined,
    thread: number,
  ): boolean {
    const { clerk } = this;
    const { kind, to, name, payload, id } = request;
    if (to.capacity !== undefined && !folio.exists) {
      clerk.bury(folio, name, payload, caller);
      return false;
    }
    const isQuery = kind === 'ask' && (id === undefined || ids.isRetryId(id));
    if (isQuery && folio.behavior && isReadOnly(folio.behavior, name)) {
      const letter = clerk.newLetter(QUERY, undefined, name, payload);
      letter.thread = thread;
      letter.caller = caller;
      this.dispatcher.add(folio, letter);
      return true;
    }
    if (id !== undefined && this.isAnswered(folio, request, id, caller)) return false;
    // A handler may run before its message is durable, so one that is sent again keeps its stamp.
    const stamp = id && `${id.length}:${id}${folio.address}`;
    this.enqueue(folio, request, stamp, thread, kind === 'ask' ? caller : undefined);
    if (kind === 'ask' || caller === undefined) return true;
    clerk.gate.countSend();
    clerk.gate.answer(caller, false, undefined);
    return true;
  }

  /** Deals with a message whose id has been seen before, or is out of turn. */
  private isAnswered(
    folio: Folio,
    { kind, name, payload }: Pick<Request, 'kind' | 'name' | 'payload'>,
    id: string,
    caller: Caller | undefined,
  ): boolean {
    const { gate, books } = this.clerk;
    const { receipts, address, ticket, behavior } = folio;
    const ahead = ids.isNumbered(id) ? ids.seqOf(id) - receipts.mark(senderMark(id)) : undefined;
    const receipt = ahead !== undefined && ahead > 0 ? undefined : receipts.get(id);
    if (ahead === 1 || (ahead === undefined && receipt === undefined)) return false;
    const subject = `Message ${quote(name)} to ${quote(address)} has the id ${ids.showId(id)}`;
    const refuse = (error: PostlaneError): void => {
      if (caller) gate.reveal(caller, true, error, ticket);
      else this.clerk.complain(folio, name, error, undefined);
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
    } else if (receipt.status === 'queued' && behavior?.handlers.has(untagged(name)) === false) {
      refuse(unknownMessage(behavior, address, untagged(name)));
    } else if (receipt.status === 'queued') {
      const others = receipts.askers.get(id)?.filter(({ settled }) => !settled) ?? [];
      receipts.askers.set(id, [...others, caller]);
      this.dispatcher.revive(folio);
    } else if (receipt.status === 'done') gate.reveal(caller, false, receipt.value, ticket);
    else gate.reveal(caller, true, books.premises.packer.unpack(receipt.value), ticket);
    return true;
  }

  /** Takes the parcels of an outbox that have not come before. */
  private receive(folio: Folio, { name, parcels = [] }: Request, caller: Caller | undefined): void {
    const { receipts } = folio;
    const mark = outboxMark(name);
    for (const parcel of parcels) {
      if (parcel.seq <= receipts.mark(mark)) continue;
      this.clerk.touch(folio);
      receipts.setMark(mark, parcel.seq);
      const { id } = parcel;
      const isAnswered = id && this.isAnswered(folio, { ...parcel, kind: 'tell' }, id, undefined);
      if (!isAnswered) this.enqueue(folio, parcel, parcel.stamp, NO_THREAD);
    }
    if (caller) this.clerk.gate.answer(strictly(caller), false, undefined);
  }

  /** A reply or an error is given as bytes. */
  private outcome({ receipts }: Folio, id: string): Outcome {
    if (ids.isNumbered(id) && ids.seqOf(id) > receipts.mark(senderMark(id))) {
      return { status: 'absent', since: 0 };
    }
    const receipt = receipts.get(id);
    if (receipt !== undefined) return outcomeOf(receipt);
    if (ids.isNumbered(id)) return { status: 'expired' };
    return { status: 'absent', since: this.expiry.since };
  }

  private async carryOut(folio: Folio, { request, caller }: Post): Promise<void> {
    const { clerk } = this;
    const { writer } = clerk.books;
    const { kind, to, name: key, id } = request;
    if (id !== undefined && folio.receipts.get(id) !== undefined) {
      if (caller) clerk.gate.reveal(caller, false, kind !== 'delete', folio.ticket);
      return;
    }
    if (kind === 'delete') await this.dispatcher.delete(folio, id);
    const kept = kind === 'delete' ? undefined : await this.readFailure(folio, key);
    if (folio.isDropped) return;
    if (kind === 'resend' && kept instanceof PostlaneError) {
      clerk.complain(folio, kind, kept, caller);
      return;
    }
    if (kept !== undefined) writer.delete(folio.address, FAILURES, key);
    if (kind === 'resend' && Array.isArray(kept)) {
      const [[name, stamp], payload] = kept;
      this.enqueue(folio, { to, name, payload, id: undefined }, stamp, NO_THREAD);
    }
    if (id !== undefined && kept !== undefined) {
      clerk.touch(folio);
      folio.receipts.set(id, CARRIED_OUT);
    }
    if (caller) clerk.gate.answer(caller, false, kept !== undefined);
  }

  private async readFailure(
    { address }: Folio,
    key: string,
  ): Promise<[FailureFields, Uint8Array] | PostlaneError | undefined> {
    try {
      const kept = await this.clerk.books.writer.get(address, FAILURES, key);
      return kept && parse<FailureFields>(FAILURES, key, kept);
    } catch (error) {
      if (!isDamage(error)) throw error;
      return damageTo(address, error, 'That kept failure can only be discarded.');
    }
  }
}

/** The same caller, never answered ahead of the disk. */
const strictly = (caller: Caller): Caller => ({
  isStrict: true,
  resolve: (value) => caller.resolve(value),
  reject: (error) => caller.reject(error),
});

/** The answer to a lookup. */
export type Located = { readonly capacity: number | undefined } | undefined;

const located = ({ exists, hadRows, spawned, mail }: Folio): Located =>
  exists || hadRows || !mail.isEmpty ? { capacity: spawned?.capacity } : undefined;

function outcomeOf({ status, value }: Receipt): Outcome {
  if (status === 'queued') return { status };
  return status === 'done' ? { status, reply: value } : { status, error: value };
}

/** Why one of the receipts or marks that a request needs could not be fetched. */
function damageOf(
  folio: Folio,
  request: Request,
  damaged: ReadonlyMap<string, PostlaneError>,
): PostlaneError | undefined {
  const keys = new Set<string>();
  addMissing(folio, request, keys);
  for (const key of keys) if (damaged.has(key)) return damaged.get(key);
  return undefined;
}

function addMissing(folio: Folio, { id, name, parcels }: Request, keys: Set<string>): void {
  if (id !== undefined) folio.receipts.addMissing(id, keys);
  if (parcels === undefined) return;
  folio.receipts.addMissing(outboxMark(name), keys);
  for (const parcel of parcels) if (parcel.id) folio.receipts.addMissing(parcel.id, keys);
}
