import { PostlaneError } from '../../../mailboxes/errors.ts';
import type { Extent } from '../../../mailboxes/recoverable/store.ts';
import { isMessage } from '../protocol.ts';
import { callAt, readAlarms } from './alarms.ts';
import { inBackground } from './books.ts';
import { Folio } from './folio.ts';
import type { Ledger } from './ledger.ts';
import { MAIL, OUTBOX, TIMERS } from './records.ts';

const DEFAULT_IDLE_MS = 120_000;
const DEFAULT_MAX_LOADED = 50_000;
const TRIMMED_AHEAD = 1 / 128;
/** Of busy actors, in one trim: a commit must not cost more the more of them there are. */
const MAX_PASSED_OVER = 1024;
/** How soon an actor that was busy when its idle time ran out is looked at again, at the least. */
const MIN_RECHECK_MS = 10;

/** Which actors are in memory: those with work, and those that had some lately. */
export class Shelf {
  /** Roughly, least recently needed first. */
  readonly folios = new Map<string, Folio>();
  private readonly ledger: Ledger;
  /** Actors that are not in memory, and have a timer. */
  private readonly sleepers = new Map<string, { cancel(): void; isRecovered: boolean }>();

  constructor(ledger: Ledger) {
    this.ledger = ledger;
  }

  private get maxLoaded(): number {
    return this.ledger.books.premises.options.maxLoaded ?? DEFAULT_MAX_LOADED;
  }

  /** The actor must have no stored mail, unless `adopt` is about to say so. */
  add(address: string): Folio {
    const folio = new Folio(this.ledger.books, address, this.ledger);
    const sleeper = this.sleepers.get(address);
    sleeper?.cancel();
    this.sleepers.delete(address);
    folio.isRecovered = sleeper?.isRecovered ?? false;
    this.folios.set(address, folio);
    // `trim` follows a commit, and a lookup would cause none.
    if (this.folios.size > this.maxLoaded) this.ledger.books.writer.request();
    return folio;
  }

  /** Wakes those of the stored actors that have mail or an outbox, and starts their timers. */
  async adopt(isNew: (address: string) => boolean): Promise<void> {
    const { ledger } = this;
    const { books } = ledger;
    const woken = new Map<string, Extent | undefined>();
    const dueAt = new Map<string, number>();
    const visit = async (space: number, look: (address: string) => unknown): Promise<void> => {
      for await (const owners of books.writer.owners(space))
        await Promise.all(owners.filter(isNew).map(look));
    };
    await visit(OUTBOX, (address) => woken.set(address, undefined));
    await visit(MAIL, async (address) =>
      woken.set(address, await books.writer.extent(address, MAIL)),
    );
    await visit(TIMERS, async (address) => {
      if (!woken.has(address)) dueAt.set(address, (await readAlarms(books, address))[0]?.dueAt);
    });
    if (ledger.failure) throw ledger.failure;
    for (const [address, time] of dueAt)
      if (!this.folios.has(address)) this.sleep(address, time, true);
    for (const [address, mail] of woken) {
      if (this.folios.has(address)) continue;
      const folio = this.add(address);
      folio.isRecovered = true;
      if (mail?.last !== undefined) {
        ledger.skipTo(mail.last);
        folio.mail.recover(mail.last, mail.count);
      }
      ledger.prepare(folio);
    }
  }

  /** Forgets actors at once. What they have committed is written, and those who wait get `error`. */
  drop(isLeaving: (address: string) => boolean, error: PostlaneError): void {
    for (const [address, { cancel }] of this.sleepers) {
      if (isLeaving(address) && this.sleepers.delete(address)) cancel();
    }
    for (const folio of [...this.folios.values()])
      if (isLeaving(folio.address)) this.evict(folio, error);
  }

  /** Unloads the actor once it has gone unused for its idle time. */
  watchIdleness(folio: Folio): void {
    const { clock } = this.ledger.books.premises.stage;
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
    const { folios } = this;
    let excess = folios.size - this.maxLoaded;
    if (excess <= 0) return;
    // A Map is searched from its start, past all that was deleted there. So do it seldom.
    excess += Math.floor(this.maxLoaded * TRIMMED_AHEAD);
    const busy: Folio[] = [];
    for (const folio of folios.values()) {
      if (folio.isAtRest) this.retire(folio);
      if (!folio.isRetiring) busy.push(folio);
      if (--excess === 0 || busy.length === MAX_PASSED_OVER) break;
    }
    for (const folio of busy) if (folios.delete(folio.address)) folios.set(folio.address, folio);
  }

  /** Call for a folio at rest. One on a thread leaves first, and comes back here after that. */
  retire(folio: Folio): void {
    folio.isRetiring = true;
    if (folio.stay !== 'away') {
      this.ledger.tenancy.unload(folio);
      return;
    }
    const dueAt = this.remove(folio);
    if (dueAt !== Infinity) this.sleep(folio.address, dueAt, folio.isRecovered);
  }

  private sleep(address: string, dueAt: number | undefined, isRecovered: boolean): void {
    const { stage } = this.ledger.books.premises;
    if (dueAt === undefined) return;
    const wake = (): unknown => stage.draining || this.ledger.open(this.add(address));
    this.sleepers.set(address, { cancel: callAt(stage.clock, dueAt, wake), isRecovered });
  }

  /** Returns when its first timer is due. */
  private remove(folio: Folio): number {
    folio.isDropped = true;
    folio.cancelIdling?.();
    this.folios.delete(folio.address);
    return folio.knownAlarms?.disarm() ?? Infinity;
  }

  private evict(folio: Folio, error: PostlaneError): void {
    const { ledger } = this;
    const failure = (delivery: 'unknown' | 'not-sent'): PostlaneError =>
      new PostlaneError(error.code, error.message, { delivery, cause: error });
    const posts = folio.intake?.splice(0) ?? [];
    const isWaitedFor = posts.length > 0 || !folio.mail.isEmpty || folio.spawners !== undefined;
    folio.intake = undefined;
    this.remove(folio);
    ledger.tenancy.abandon(folio);
    folio.flush();
    folio.outbox?.close();
    if (!isWaitedFor) return;
    const [unknown, notSent] = [failure('unknown'), failure('not-sent')];
    ledger.tenancy.dismiss(folio, unknown);
    folio.mail.clear();
    for (const caller of folio.spawners ?? []) caller.reject(unknown);
    for (const { request, caller, thread } of posts) {
      if (isMessage(request)) ledger.relieveLater(thread, request.payload);
      ledger.complain(folio, request.name, request.kind === 'delete' ? unknown : notSent, caller);
    }
    ledger.forgive(folio);
  }
}
