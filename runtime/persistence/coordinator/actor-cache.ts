import { PostlaneError } from '../../../mailboxes/errors.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { Extent } from '../../../mailboxes/recoverable/store.ts';
import { definitionOf, isMessage } from '../protocol.ts';
import { BY_STORE, Folio, type FolioListener, type Waker } from './actor-entry.ts';
import type { Clerk } from './batch-tracker.ts';
import type { Dispatcher } from './delivery-loop.ts';
import { inBackground } from './dependencies.ts';
import { CORE, MAIL, OUTBOX, TABLE, TIMERS } from './format.ts';
import { Admission } from './load-limit.ts';
import { TICK } from './message-queue.ts';
import { ReadLimit } from './read-limit.ts';
import {
  type Alarm,
  NO_TIMERS,
  type Offsets,
  readAlarms,
  type Summary,
  summarize,
} from './stored-timers.ts';
import type { Due } from './timer-queue.ts';

const DEFAULT_IDLE_MS = 120_000;
const DEFAULT_MAX_LOADED = 50_000;
const TRIMMED_AHEAD = 1 / 128;
/** Of busy actors, in one trim: a commit must not cost more the more of them there are. */
const MAX_PASSED_OVER = 1024;
/** How soon an actor that was busy when its idle time ran out is looked at again, at the least. */
const MIN_RECHECK_MS = 10;

/** How many of the actors that wait to be loaded a trim makes room for. */
const MAX_ROOM_AHEAD = 256;
const MAX_READS_FOR_MAIL = 256;
/** When an actor is read again that was unloaded with an outbox that it could not empty. */
const OUTBOX_RETRY_MS = 5_000;

const OPENED = Promise.resolve();

/** All that is kept of an actor that is not in memory, and has mail, timers or an outbox. */
interface Sleeper {
  readonly mail: Extent | undefined;
  readonly offsets: Offsets | undefined;
  readonly isRecovered: boolean;
  readonly isHalted: boolean;
  /** Of the timer that will wake it. */
  cancel?: () => void;
}

/** Which actors are in memory: those with work, and those that had some lately. */
export class Shelf implements FolioListener {
  /** Roughly, least recently needed first. */
  readonly folios = new Map<string, Folio>();
  readonly admission: Admission;
  private readonly clerk: Clerk;
  private readonly dispatcher: Dispatcher;
  private readonly maxLoaded: number;
  private readonly readLimit: ReadLimit;
  private readonly sleepers = new Map<string, Sleeper>();
  /** Those in memory that wait to be admitted. */
  private readonly queued = new Set<Folio>();

  constructor(clerk: Clerk, dispatcher: Dispatcher) {
    const { books } = clerk;
    this.clerk = clerk;
    this.dispatcher = dispatcher;
    this.maxLoaded = books.premises.options.maxLoaded ?? DEFAULT_MAX_LOADED;
    this.admission = new Admission(books, this.maxLoaded, (address, by) => this.wake(address, by));
    this.readLimit = new ReadLimit(Math.min(this.maxLoaded, MAX_READS_FOR_MAIL));
  }

  folioOf(address: string): Folio {
    return this.folios.get(address) ?? this.add(address);
  }

  open(folio: Folio): Promise<void> {
    folio.opening ??= folio.read().then(() => {
      if (folio.isDropped) return;
      this.watchIdleness(folio);
      const { address, damage: error } = folio;
      if (error)
        this.clerk.books.premises.stage.world.report({ type: 'actor-failed', address, error });
    }, this.clerk.fail);
    return folio.opening;
  }

  /** Opens a folio for `work`. With memory full, those that only get mail are opened a few at a time. */
  async withRecords(folio: Folio, work: () => Promise<void>): Promise<void> {
    const isForMail = !folio.isAdmitted && folio.waker !== undefined && !folio.opening;
    const isLimited = isForMail && this.folios.size > this.maxLoaded;
    const hasPlace = isLimited && (await this.readLimit.acquire(folio));
    if (!folio.isDropped) await this.open(folio);
    await work();
    const { release } = this.readLimit;
    if (hasPlace) this.clerk.books.writer.sync().then(release, release);
  }

  /** Admits an actor that has mail if there is room, and queues it if not. */
  tryAdmit(folio: Folio): boolean {
    const waker = folio.waker ?? BY_STORE;
    if (this.admission.isOpenTo(waker)) this.admit(folio, waker);
    else {
      this.queued.add(folio);
      this.admission.enqueue(folio.address, waker);
    }
    return folio.isAdmitted;
  }

  /** Admits an actor that somebody waits for, whether there is room or not. */
  admitNow(folio: Folio): void {
    this.admit(folio, undefined);
    if (!folio.mail.isEmpty) this.prepare(folio);
  }

  /** Opens and defines a folio at once, if there is nothing to read and nothing to import. */
  openBlank(folio: Folio): boolean {
    const { writer, premises } = this.clerk.books;
    const { address } = folio;
    if (folio.opening || !writer.lacks(address, CORE) || !writer.lacks(address, TIMERS))
      return false;
    // After a salvage it may have nothing but these.
    if (!writer.lacks(address, TABLE) || !writer.lacks(address, OUTBOX)) return false;
    const behavior = premises.find(definitionOf(address));
    if (behavior === undefined || behavior instanceof Promise) return false;
    folio.opening = OPENED;
    folio.isOpen = true;
    folio.define(behavior);
    this.watchIdleness(folio);
    return true;
  }

  /** Gives an open folio its definition. Resolves to the reason if it cannot have one. */
  async define(folio: Folio): Promise<unknown> {
    try {
      const behavior = await this.clerk.books.premises.find(definitionOf(folio.address));
      if (folio.behavior !== undefined || folio.isDropped) return undefined;
      const refusal = folio.define(behavior);
      if (folio.behavior && behavior?.idleMs !== undefined) this.watchIdleness(folio);
      return refusal;
    } catch (error) {
      return error;
    }
  }

  /** Gets a folio ready for its mail, and starts on that. */
  async prepare(folio: Folio): Promise<void> {
    await this.open(folio);
    const refusal = await this.define(folio);
    if (refusal === undefined) this.dispatcher.advance(folio);
    else if (!folio.isHalted && !folio.mail.isEmpty) {
      const { tenancy } = this.dispatcher;
      const isMissing = refusal instanceof PostlaneError && refusal.code === 'DEFINITION_MISSING';
      const { unknown } = this.clerk.books.premises;
      if (refusal === folio.damage || (isMissing && !unknown.isNews(definitionOf(folio.address))))
        tenancy.failQuietly(folio, refusal);
      else tenancy.fail(folio, refusal);
    }
  }

  /** A definition has become known: the mail that waited for it can be handled. */
  defined(name: string): void {
    for (const folio of this.folios.values()) {
      if (folio.isHalted && definitionOf(folio.address) === name) this.dispatcher.revive(folio);
    }
    for (const [address, sleeper] of this.sleepers) {
      if (!sleeper.isHalted || definitionOf(address) !== name) continue;
      this.sleepers.set(address, { ...sleeper, isHalted: false });
      this.admission.enqueue(address, BY_STORE);
    }
  }

  ring(folio: Folio, { key, name, payload, stamp }: Alarm): void {
    const letter = this.clerk.newLetter(TICK, stamp, name, payload);
    letter.id = key;
    folio.mail.add(letter);
    this.dispatcher.advance(folio);
  }

  outboxMoved(folio: Folio): void {
    this.clerk.touch(folio);
    this.dispatcher.advance(folio);
  }

  /** Queues those of the stored actors that have mail or an outbox, and starts the others' timers. */
  async adopt(isNew: (address: string) => boolean): Promise<void> {
    const { clerk } = this;
    const { books } = clerk;
    const woken = new Map<string, Extent | undefined>();
    const timed = new Map<string, Summary>();
    const visit = async (space: number, look: (address: string) => unknown): Promise<void> => {
      for await (const owners of books.writer.owners(space))
        await Promise.all(owners.filter(isNew).map(look));
    };
    await visit(OUTBOX, (address) => woken.set(address, undefined));
    await visit(MAIL, async (address) =>
      woken.set(address, await books.writer.extent(address, MAIL)),
    );
    await visit(TIMERS, async (address) => {
      try {
        if (!woken.has(address)) timed.set(address, summarize(await readAlarms(books, address)));
      } catch (error) {
        if (!isDamage(error)) throw error;
        // Opening it reports the damage.
        woken.set(address, undefined);
      }
    });
    if (clerk.failure) throw clerk.failure;
    void books.premises.unknown.search(books.writer.store);
    const recovered = { mail: undefined, offsets: undefined, isRecovered: true, isHalted: false };
    for (const [address, { due, offsets }] of timed)
      if (due && !this.folios.has(address)) this.sleep(address, { ...recovered, offsets }, due);
    for (const [address, mail] of woken) {
      if (this.folios.has(address)) continue;
      clerk.skipTo(mail?.last ?? 0);
      this.sleep(address, { ...recovered, mail }, undefined);
      this.admission.enqueue(address, BY_STORE);
    }
  }

  /** Forgets actors at once. What they have committed is written, and those who wait get `error`. */
  drop(isLeaving: (address: string) => boolean, error: PostlaneError): void {
    for (const [address, { cancel }] of this.sleepers) {
      if (isLeaving(address) && this.sleepers.delete(address)) cancel?.();
    }
    this.admission.drop(isLeaving);
    for (const folio of [...this.folios.values()])
      if (isLeaving(folio.address)) this.evict(folio, error);
  }

  /** Unloads the actor once it has gone unused for its idle time. */
  watchIdleness(folio: Folio): void {
    const { clock } = this.clerk.books.premises.stage;
    const idleMs = (): number =>
      folio.behavior?.idleMs ?? (folio.spawned ? Infinity : DEFAULT_IDLE_MS);
    const check = (): void => {
      const left = folio.usedAt + idleMs() - clock.now();
      folio.cancelIdling = inBackground(
        clock,
        left > 0 ? left : Math.max(idleMs(), MIN_RECHECK_MS),
        check,
      );
      if (left <= 0 && folio.isAtRest) this.retire(folio);
    };
    folio.cancelIdling?.();
    folio.cancelIdling = inBackground(clock, idleMs(), check);
  }

  /** Unloads idle actors while there are too many. Busy ones go to the back. */
  trim(): void {
    const { folios, queued, maxLoaded } = this;
    if (folios.size > maxLoaded) {
      for (const folio of queued) {
        if (folio.isStored && (folio.isOpen || !folio.opening)) this.putAway(folio);
      }
    }
    const wanted = Math.min(this.admission.waiting, MAX_ROOM_AHEAD);
    let excess = folios.size - queued.size + wanted - maxLoaded;
    if (excess <= 0) return;
    // A Map is searched from its start, past all that was deleted there. So do it seldom.
    excess += Math.floor(maxLoaded * TRIMMED_AHEAD);
    const busy: Folio[] = [];
    for (const folio of folios.values()) {
      if (folio.canUnload) this.retire(folio);
      if (folio.isRetiring) excess--;
      else busy.push(folio);
      if (excess === 0 || busy.length === MAX_PASSED_OVER) break;
    }
    for (const folio of busy) if (folios.delete(folio.address)) folios.set(folio.address, folio);
  }

  /** Call for a folio that can unload. One on a thread leaves first, and comes back here after that. */
  retire(folio: Folio): void {
    folio.isRetiring = true;
    if (folio.stay === 'away') this.putAway(folio);
    else this.dispatcher.tenancy.unload(folio);
  }

  private admit(folio: Folio, waker: Waker | undefined): void {
    this.queued.delete(folio);
    this.readLimit.exempt(folio);
    this.admission.admit(folio, waker);
  }

  /** The actor's turn to be loaded has come. */
  private wake(address: string, waker: Waker): void {
    const { writer, premises } = this.clerk.books;
    const isForTimer = !this.folios.has(address) && !this.sleepers.get(address)?.mail;
    if (this.dispatcher.isClosing || (premises.stage.draining && isForTimer)) return;
    const folio = this.folioOf(address);
    this.admit(folio, waker);
    // It may turn out to have nothing to do, and then only a trim gives its room to the next.
    this.prepare(folio).then(() => writer.request());
  }

  /** The actor must have no stored mail, unless it is a sleeper. */
  private add(address: string): Folio {
    const folio = new Folio(this.clerk.books, address, this);
    const sleeper = this.sleepers.get(address);
    if (sleeper !== undefined) {
      const { mail } = sleeper;
      sleeper.cancel?.();
      this.sleepers.delete(address);
      folio.isRecovered = sleeper.isRecovered;
      folio.isHalted = sleeper.isHalted;
      folio.timerOffsets = sleeper.offsets;
      if (mail?.last !== undefined) folio.mail.recover(mail.last, mail.count);
      if (this.admission.isWaiting(address)) this.queued.add(folio);
    }
    this.folios.set(address, folio);
    // `trim` follows a commit, and a lookup would cause none.
    if (this.folios.size > this.maxLoaded) this.clerk.books.writer.request();
    return folio;
  }

  /** Takes an actor that is on no thread out of memory, and remembers what is to bring it back. */
  private putAway(folio: Folio): void {
    const { address, mail, outbox, isRecovered } = folio;
    const { timers } = this.clerk.books;
    const isQueued = this.queued.has(folio);
    const isHalted = folio.isHalted && !mail.isEmpty;
    const summary = this.remove(folio);
    let due = isQueued || isHalted ? undefined : summary.due;
    if (outbox?.isEmpty === false) {
      const retry = { dueAt: timers.now() + OUTBOX_RETRY_MS, offset: timers.offset };
      if (due === undefined || retry.dueAt - retry.offset < due.dueAt - due.offset) due = retry;
      outbox.close();
    }
    if (!isQueued && !isHalted && due === undefined) return;
    const offsets = folio.isOpen ? summary.offsets : folio.timerOffsets;
    const stored = mail.isEmpty ? undefined : mail.extent();
    mail.clear();
    this.sleep(address, { mail: stored, offsets, isRecovered, isHalted }, due);
  }

  private sleep(address: string, sleeper: Sleeper, due: Due | undefined): void {
    const { timers } = this.clerk.books;
    if (due) sleeper.cancel = timers.add(due, () => this.admission.enqueue(address, BY_STORE));
    this.sleepers.set(address, sleeper);
  }

  private remove(folio: Folio): Summary {
    folio.isDropped = true;
    folio.cancelIdling?.();
    this.folios.delete(folio.address);
    this.queued.delete(folio);
    this.readLimit.exempt(folio);
    this.admission.release(folio);
    return folio.knownAlarms?.disarm() ?? NO_TIMERS;
  }

  private evict(folio: Folio, error: PostlaneError): void {
    const { clerk } = this;
    const failure = (delivery: 'unknown' | 'not-sent'): PostlaneError =>
      new PostlaneError(error.code, error.message, { delivery, cause: error });
    const posts = folio.intake?.splice(0) ?? [];
    const isWaitedFor = posts.length > 0 || !folio.mail.isEmpty || folio.spawners !== undefined;
    folio.intake = undefined;
    this.remove(folio);
    this.dispatcher.tenancy.abandon(folio);
    folio.flush();
    folio.outbox?.close();
    if (!isWaitedFor) return;
    const [unknown, notSent] = [failure('unknown'), failure('not-sent')];
    this.dispatcher.tenancy.dismiss(folio, unknown);
    folio.mail.clear();
    for (const caller of folio.spawners ?? []) caller.reject(unknown);
    for (const { request, caller, thread } of posts) {
      if (isMessage(request)) clerk.relieveLater(thread, request.payload);
      clerk.complain(folio, request.name, request.kind === 'delete' ? unknown : notSent, caller);
    }
    clerk.forgive(folio);
  }
}
