import { PostlaneError } from '../../../mailboxes/errors.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { Extent } from '../../../mailboxes/recoverable/store.ts';
import { definitionOf, isMessage } from '../protocol.ts';
import { ActorEntry, BY_STORE, type Waker } from './actor-entry.ts';
import type { BatchTracker } from './batch-tracker.ts';
import type { DeliveryLoop } from './delivery-loop.ts';
import { CORE, MAIL, OUTBOX, TABLE, TIMERS } from './format.ts';
import { unloadWhenIdle } from './idle-unload.ts';
import { LoadLimit } from './load-limit.ts';
import { TICK } from './message-queue.ts';
import { ReadLimit } from './read-limit.ts';
import {
  NO_TIMERS,
  type Offsets,
  readStoredTimers,
  type StoredTimer,
  type Summary,
  summarize,
} from './stored-timers.ts';
import type { Due } from './timer-queue.ts';

const DEFAULT_MAX_LOADED = 50_000;
const TRIMMED_AHEAD = 1 / 128;
/** Of busy actors, in one trim: a commit must not cost more the more of them there are. */
const MAX_PASSED_OVER = 1024;

/** How many of the actors that wait to be loaded a trim makes room for. */
const MAX_ROOM_AHEAD = 256;
const MAX_READS_FOR_MAIL = 256;
/** When an actor is read again that was unloaded with an outbox that it could not empty. */
const OUTBOX_RETRY_MS = 5_000;

const OPENED = Promise.resolve();

/** All that is kept of an actor that is not in memory, and has mail, timers or an outbox. */
interface UnloadedActor {
  readonly mail: Extent | undefined;
  readonly offsets: Offsets | undefined;
  readonly isRecovered: boolean;
  readonly isHalted: boolean;
  /** Of the timer that will wake it. */
  cancel?: () => void;
}

/** Which actors are in memory: those with work, and those that had some lately. */
export class ActorCache {
  /** Roughly, least recently needed first. */
  readonly entries = new Map<string, ActorEntry>();
  readonly loadLimit: LoadLimit;
  private readonly tracker: BatchTracker;
  private readonly deliveryLoop: DeliveryLoop;
  private readonly maxLoaded: number;
  private readonly readLimit: ReadLimit;
  private readonly unloadedActors = new Map<string, UnloadedActor>();
  /** Those in memory that wait to be admitted. */
  private readonly queued = new Set<ActorEntry>();

  constructor(tracker: BatchTracker, deliveryLoop: DeliveryLoop) {
    const { context } = tracker;
    this.tracker = tracker;
    this.deliveryLoop = deliveryLoop;
    this.maxLoaded = context.deps.options.maxLoaded ?? DEFAULT_MAX_LOADED;
    this.loadLimit = new LoadLimit(context, this.maxLoaded, (address, by) =>
      this.wake(address, by),
    );
    this.readLimit = new ReadLimit(Math.min(this.maxLoaded, MAX_READS_FOR_MAIL));
  }

  entryOf(address: string): ActorEntry {
    return this.entries.get(address) ?? this.add(address);
  }

  open(entry: ActorEntry): Promise<void> {
    entry.opening ??= entry.read().then(() => {
      if (entry.isDropped) return;
      this.watchIdleness(entry);
      const { address, damage: error } = entry;
      if (error)
        this.tracker.context.deps.env.hooks.report({ type: 'actor-failed', address, error });
    }, this.tracker.fail);
    return entry.opening;
  }

  /** Opens an entry for `work`. With memory full, those that only get mail are opened a few at a time. */
  async withRecords(entry: ActorEntry, work: () => Promise<void>): Promise<void> {
    const isForMail = !entry.isAdmitted && entry.waker !== undefined && !entry.opening;
    const isLimited = isForMail && this.entries.size > this.maxLoaded;
    const hasPlace = isLimited && (await this.readLimit.acquire(entry));
    if (!entry.isDropped) await this.open(entry);
    await work();
    const { release } = this.readLimit;
    if (hasPlace) this.tracker.context.writer.sync().then(release, release);
  }

  /** Admits an actor that has mail if there is room, and queues it if not. */
  tryAdmit(entry: ActorEntry): boolean {
    const waker = entry.waker ?? BY_STORE;
    if (this.loadLimit.isOpenTo(waker)) this.admit(entry, waker);
    else {
      this.queued.add(entry);
      this.loadLimit.enqueue(entry.address, waker);
    }
    return entry.isAdmitted;
  }

  /** Admits an actor that somebody waits for, whether there is room or not. */
  admitNow(entry: ActorEntry): void {
    this.admit(entry, undefined);
    if (!entry.mail.isEmpty) this.prepare(entry);
  }

  /** Opens and defines an entry at once, if there is nothing to read and nothing to import. */
  openBlank(entry: ActorEntry): boolean {
    const { writer, deps } = this.tracker.context;
    const { address } = entry;
    if (entry.opening || !writer.lacks(address, CORE) || !writer.lacks(address, TIMERS))
      return false;
    // After a salvage it may have nothing but these.
    if (!writer.lacks(address, TABLE) || !writer.lacks(address, OUTBOX)) return false;
    const behavior = deps.find(definitionOf(address));
    if (behavior === undefined || behavior instanceof Promise) return false;
    entry.opening = OPENED;
    entry.isOpen = true;
    entry.define(behavior);
    this.watchIdleness(entry);
    return true;
  }

  /** Gives an open entry its definition. Resolves to the reason if it cannot have one. */
  async define(entry: ActorEntry): Promise<unknown> {
    try {
      const behavior = await this.tracker.context.deps.find(definitionOf(entry.address));
      if (entry.behavior !== undefined || entry.isDropped) return undefined;
      const refusal = entry.define(behavior);
      if (entry.behavior && behavior?.idleMs !== undefined) this.watchIdleness(entry);
      return refusal;
    } catch (error) {
      return error;
    }
  }

  /** Gets an entry ready for its mail, and starts on that. */
  async prepare(entry: ActorEntry): Promise<void> {
    await this.open(entry);
    const refusal = await this.define(entry);
    if (refusal === undefined) this.deliveryLoop.advance(entry);
    else if (!entry.isHalted && !entry.mail.isEmpty) {
      const { activations } = this.deliveryLoop;
      const isMissing = refusal instanceof PostlaneError && refusal.code === 'DEFINITION_MISSING';
      const { unknown } = this.tracker.context.deps;
      if (refusal === entry.damage || (isMissing && !unknown.isNews(definitionOf(entry.address))))
        activations.failQuietly(entry, refusal);
      else activations.fail(entry, refusal);
    }
  }

  /** A definition has become known: the mail that waited for it can be handled. */
  defined(name: string): void {
    for (const entry of this.entries.values()) {
      if (entry.isHalted && definitionOf(entry.address) === name) this.deliveryLoop.revive(entry);
    }
    for (const [address, unloaded] of this.unloadedActors) {
      if (!unloaded.isHalted || definitionOf(address) !== name) continue;
      this.unloadedActors.set(address, { ...unloaded, isHalted: false });
      this.loadLimit.enqueue(address, BY_STORE);
    }
  }

  timerDue(entry: ActorEntry, { key, name, payload, stamp }: StoredTimer): void {
    const message = this.tracker.newMessage(TICK, stamp, name, payload);
    message.id = key;
    entry.mail.add(message);
    this.deliveryLoop.advance(entry);
  }

  outboxMoved(entry: ActorEntry): void {
    this.tracker.touch(entry);
    this.deliveryLoop.advance(entry);
  }

  /** Queues those of the stored actors that have mail or an outbox, and starts the others' timers. */
  async adopt(isNew: (address: string) => boolean): Promise<void> {
    const { tracker } = this;
    const { context } = tracker;
    const woken = new Map<string, Extent | undefined>();
    const timed = new Map<string, Summary>();
    const visit = async (space: number, look: (address: string) => unknown): Promise<void> => {
      for await (const owners of context.writer.owners(space))
        await Promise.all(owners.filter(isNew).map(look));
    };
    await visit(OUTBOX, (address) => woken.set(address, undefined));
    await visit(MAIL, async (address) =>
      woken.set(address, await context.writer.extent(address, MAIL)),
    );
    await visit(TIMERS, async (address) => {
      try {
        if (!woken.has(address))
          timed.set(address, summarize(await readStoredTimers(context, address)));
      } catch (error) {
        if (!isDamage(error)) throw error;
        // Opening it reports the damage.
        woken.set(address, undefined);
      }
    });
    if (tracker.failure) throw tracker.failure;
    void context.deps.unknown.search(context.writer.store);
    const recovered = { mail: undefined, offsets: undefined, isRecovered: true, isHalted: false };
    for (const [address, { due, offsets }] of timed)
      if (due && !this.entries.has(address)) this.sleep(address, { ...recovered, offsets }, due);
    for (const [address, mail] of woken) {
      if (this.entries.has(address)) continue;
      tracker.skipTo(mail?.last ?? 0);
      this.sleep(address, { ...recovered, mail }, undefined);
      this.loadLimit.enqueue(address, BY_STORE);
    }
  }

  /** Forgets actors at once. What they have committed is written, and those who wait get `error`. */
  drop(isLeaving: (address: string) => boolean, error: PostlaneError): void {
    for (const [address, { cancel }] of this.unloadedActors) {
      if (isLeaving(address) && this.unloadedActors.delete(address)) cancel?.();
    }
    this.loadLimit.drop(isLeaving);
    for (const entry of [...this.entries.values()])
      if (isLeaving(entry.address)) this.evict(entry, error);
  }

  private watchIdleness(entry: ActorEntry): void {
    unloadWhenIdle(entry, this.tracker.context.deps.env.clock, this);
  }

  /** Unloads idle actors while there are too many. Busy ones go to the back. */
  trim(): void {
    const { entries, queued, maxLoaded } = this;
    if (entries.size > maxLoaded) {
      for (const entry of queued) {
        if (entry.isStored && (entry.isOpen || !entry.opening)) this.putAway(entry);
      }
    }
    const wanted = Math.min(this.loadLimit.waiting, MAX_ROOM_AHEAD);
    let excess = entries.size - queued.size + wanted - maxLoaded;
    if (excess <= 0) return;
    // A Map is searched from its start, past all that was deleted there. So do it seldom.
    excess += Math.floor(maxLoaded * TRIMMED_AHEAD);
    const busy: ActorEntry[] = [];
    for (const entry of entries.values()) {
      if (entry.canUnload) this.retire(entry);
      if (entry.isRetiring) excess--;
      else busy.push(entry);
      if (excess === 0 || busy.length === MAX_PASSED_OVER) break;
    }
    for (const entry of busy) if (entries.delete(entry.address)) entries.set(entry.address, entry);
  }

  /** Call for an entry that can unload. One on a thread leaves first, and comes back here after that. */
  retire(entry: ActorEntry): void {
    entry.isRetiring = true;
    if (entry.phase === 'away') this.putAway(entry);
    else this.deliveryLoop.activations.unload(entry);
  }

  private admit(entry: ActorEntry, waker: Waker | undefined): void {
    this.queued.delete(entry);
    this.readLimit.exempt(entry);
    this.loadLimit.admit(entry, waker);
  }

  /** The actor's turn to be loaded has come. */
  private wake(address: string, waker: Waker): void {
    const { writer, deps } = this.tracker.context;
    const isForTimer = !this.entries.has(address) && !this.unloadedActors.get(address)?.mail;
    if (this.deliveryLoop.isClosing || (deps.env.draining && isForTimer)) return;
    const entry = this.entryOf(address);
    this.admit(entry, waker);
    // It may turn out to have nothing to do, and then only a trim gives its room to the next.
    this.prepare(entry).then(() => writer.request());
  }

  /** The actor must have no stored mail, unless it is a sleeper. */
  private add(address: string): ActorEntry {
    const entry = new ActorEntry(this.tracker.context, address, this);
    const unloaded = this.unloadedActors.get(address);
    if (unloaded !== undefined) {
      const { mail } = unloaded;
      unloaded.cancel?.();
      this.unloadedActors.delete(address);
      entry.isRecovered = unloaded.isRecovered;
      entry.isHalted = unloaded.isHalted;
      entry.timerOffsets = unloaded.offsets;
      if (mail?.last !== undefined) entry.mail.recover(mail.last, mail.count);
      if (this.loadLimit.isWaiting(address)) this.queued.add(entry);
    }
    this.entries.set(address, entry);
    // `trim` follows a commit, and a lookup would cause none.
    if (this.entries.size > this.maxLoaded) this.tracker.context.writer.request();
    return entry;
  }

  /** Takes an actor that is on no thread out of memory, and remembers what is to bring it back. */
  private putAway(entry: ActorEntry): void {
    const { address, mail, outbox, isRecovered } = entry;
    const { timers } = this.tracker.context;
    const isQueued = this.queued.has(entry);
    const isHalted = entry.isHalted && !mail.isEmpty;
    const summary = this.remove(entry);
    let due = isQueued || isHalted ? undefined : summary.due;
    if (outbox?.isEmpty === false) {
      const retry = { dueAt: timers.now() + OUTBOX_RETRY_MS, offset: timers.offset };
      if (due === undefined || retry.dueAt - retry.offset < due.dueAt - due.offset) due = retry;
      outbox.close();
    }
    if (!isQueued && !isHalted && due === undefined) return;
    const offsets = entry.isOpen ? summary.offsets : entry.timerOffsets;
    const stored = mail.isEmpty ? undefined : mail.extent();
    mail.clear();
    this.sleep(address, { mail: stored, offsets, isRecovered, isHalted }, due);
    // They wait on this queue, and the actor comes back with another.
    this.tracker.heldSends.release(address, true);
  }

  private sleep(address: string, unloaded: UnloadedActor, due: Due | undefined): void {
    const { timers } = this.tracker.context;
    if (due) unloaded.cancel = timers.add(due, () => this.loadLimit.enqueue(address, BY_STORE));
    this.unloadedActors.set(address, unloaded);
  }

  private remove(entry: ActorEntry): Summary {
    entry.isDropped = true;
    entry.cancelIdling?.();
    this.entries.delete(entry.address);
    this.queued.delete(entry);
    this.readLimit.exempt(entry);
    this.loadLimit.release(entry);
    return entry.knownStoredTimers?.disarm() ?? NO_TIMERS;
  }

  private evict(entry: ActorEntry, error: PostlaneError): void {
    const { tracker } = this;
    const failure = (delivery: 'unknown' | 'not-sent'): PostlaneError =>
      new PostlaneError(error.code, error.message, { delivery, cause: error });
    const posts = entry.pending?.splice(0) ?? [];
    const isWaitedFor = posts.length > 0 || !entry.mail.isEmpty || entry.spawners !== undefined;
    entry.pending = undefined;
    this.remove(entry);
    this.deliveryLoop.activations.abandon(entry);
    entry.flush();
    entry.outbox?.close();
    if (!isWaitedFor) return;
    const [unknown, notSent] = [failure('unknown'), failure('not-sent')];
    this.deliveryLoop.activations.dismiss(entry, unknown);
    entry.mail.clear();
    for (const caller of entry.spawners ?? []) caller.reject(unknown);
    for (const { request, caller, thread } of posts) {
      if (isMessage(request)) tracker.releaseBytesLater(thread, request.payload);
      tracker.reportError(
        entry,
        request.name,
        request.kind === 'delete' ? unknown : notSent,
        caller,
      );
    }
    tracker.resetCredit(entry);
  }
}
