import { PostlaneError } from '../../../mailboxes/errors.ts';
import { workerDenial } from '../../../mailboxes/permission.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { Behavior } from '../../actor/definition.ts';
import { quote } from '../../messaging/quote.ts';
import { sourceOf } from '../../threads/load-definition.ts';
import { fingerprint } from '../ids.ts';
import { definitionOf, locatorOf, NO_BYTES, type Row } from '../protocol.ts';
import type { Folio } from './actor-entry.ts';
import type { Clerk } from './batch-tracker.ts';
import { CARRIED_OUT } from './deduplication.ts';
import { pagesOf, parse, TABLE } from './format.ts';
import { DELETE, type Letter, MESSAGE, NO_THREAD, TICK, VOID } from './message-queue.ts';
import type { Trials } from './poison-detector.ts';

/** Shared by all ledgers, so that a late report from before a restart matches no actor. */
let lastLease = 0;

/** Puts actors on their threads, and takes them off again. */
export class Tenancy {
  /** The actors that are on a thread, by lease. */
  readonly tenants = new Map<number, Folio>();
  /** How many letters are out on threads. */
  lettersOut = 0;
  private readonly clerk: Clerk;
  private readonly trials: Trials;
  /** Told of an actor that had to wait for its table, and can now take mail. */
  private readonly onArrival: (folio: Folio) => void;

  constructor(clerk: Clerk, trials: Trials, onArrival: (folio: Folio) => void) {
    this.clerk = clerk;
    this.trials = trials;
    this.onArrival = onArrival;
  }

  deliver(folio: Folio, letter: Letter): void {
    letter.reply = useOfReply(folio, letter);
    folio.mail.markDelivered(letter);
    this.lettersOut++;
    this.clerk.books.premises.portOf(folio.thread).deliver(folio.lease, letter);
  }

  /** Takes back the letter whose turn has ended. */
  shift(folio: Folio): Letter {
    this.lettersOut--;
    return folio.mail.shift();
  }

  started(folio: Folio): void {
    if (folio.stay === 'starting') folio.stay = 'running';
    for (const caller of folio.spawners ?? []) this.clerk.gate.answer(caller, false, undefined);
    folio.spawners = undefined;
  }

  unload(folio: Folio): void {
    if (folio.stay === 'away' || folio.stay === 'leaving') return;
    if (folio.stay === 'arriving') this.abandon(folio);
    else {
      folio.stay = 'leaving';
      this.clerk.books.premises.portOf(folio.thread).unload(folio.lease);
    }
  }

  /** Takes the actor off its thread without waiting. A turn in progress will run again. */
  abandon(folio: Folio): void {
    const { lease, thread } = folio;
    this.vacate(folio, false);
    if (lease !== 0) this.clerk.books.premises.portOf(thread).abandon(lease);
  }

  /** The actor cannot run. Its stored mail stays. */
  fail(folio: Folio, error: unknown): void {
    const { address } = folio;
    if (!folio.spawners?.length) {
      this.clerk.books.premises.stage.world.report({ type: 'actor-failed', address, error });
    }
    this.failQuietly(folio, error);
  }

  /** Like `fail`, for a cause that has been reported. */
  failQuietly(folio: Folio, error: unknown): void {
    this.refuseSpawners(folio, error);
    this.clerk.watchers.announce(folio.address, 'failed');
    this.halt(folio, error);
  }

  /** Its mail or its table could not be read. Damage stops this actor, and anything else the ledger. */
  readFailed(folio: Folio, error: unknown): void {
    if (!isDamage(error)) this.clerk.fail(error);
    else if (!folio.isDropped) {
      this.abandon(folio);
      folio.setDamaged(error);
      this.fail(folio, folio.damage);
    }
  }

  /** Ends the actor where it stands. */
  kill(folio: Folio): void {
    this.abandon(folio);
    this.refuseSpawners(folio, halted(folio, undefined));
    this.clerk.watchers.announce(folio.address, 'stopped');
    this.halt(folio, undefined);
  }

  /** Rejects all who wait for the actor's mail, and takes out the letters that are not stored. */
  dismiss(folio: Folio, error: unknown): void {
    const { mail, knownReceipts } = folio;
    const callers = [...mail.takeAskers(), ...[...(knownReceipts?.askers.values() ?? [])].flat()];
    knownReceipts?.askers.clear();
    for (const letter of mail.letters()) {
      if (letter.caller) callers.push(letter.caller);
      letter.caller = undefined;
      if (letter.kind !== MESSAGE && letter.kind !== TICK) letter.kind = VOID;
    }
    for (const caller of callers) this.clerk.gate.answer(caller, true, error);
  }

  /** Holds back the actor's mail until another message comes. A delete in it takes effect now. */
  halt(folio: Folio, cause: unknown): void {
    const deletion = [...folio.mail.letters()].find(({ kind }) => kind === DELETE);
    folio.isHalted = true;
    this.dismiss(folio, halted(folio, cause));
    if (deletion) {
      folio.mail.clear();
      this.erase(folio, deletion);
    }
    while (folio.mail.first?.kind === VOID) folio.mail.shift();
    // Only another message starts it again, so the mail that stays must not keep that out.
    for (const letter of folio.mail.letters()) letter.thread = NO_THREAD;
    this.clerk.forgive(folio);
  }

  refuseSpawners(folio: Folio, error: unknown): void {
    const { spawners } = folio;
    if (spawners === undefined) return;
    folio.spawners = undefined;
    // It never started, so its name is free for another try.
    if (folio.state === undefined) folio.setSpawned(undefined);
    for (const caller of spawners) this.clerk.gate.answer(caller, true, error);
  }

  /** The receipt goes into the same batch, or a crash could let the delete be repeated. */
  erase(folio: Folio, { id }: Letter): void {
    this.clerk.touch(folio);
    folio.erase();
    if (id !== undefined) folio.receipts.set(id, CARRIED_OUT);
    this.clerk.watchers.announce(folio.address, 'stopped');
  }

  /** The actor is no longer on its thread. The letters that were out will be delivered again. */
  vacate(folio: Folio, hasDied: boolean): void {
    this.tenants.delete(folio.lease);
    this.lettersOut -= folio.mail.out;
    folio.mail.recall();
    folio.stay = 'away';
    folio.lease = 0;
    this.clerk.touch(folio);
    this.trials.adjourn(folio, hasDied);
  }

  load(folio: Folio): void {
    const { books } = this.clerk;
    // A reload may have brought a later copy of the definition.
    folio.behavior = books.premises.find(definitionOf(folio.address)) as Behavior;
    const thread = threadOf(folio, books.premises.threads - 1);
    // Or each worker that fails to start would count against the first message.
    const denial = thread === 0 ? undefined : workerDenial();
    if (denial !== undefined) {
      this.fail(folio, denial);
      return;
    }
    const lease = ++lastLease;
    folio.lease = lease;
    folio.thread = thread;
    folio.stay = 'arriving';
    this.tenants.set(lease, folio);
    const isNew = folio.state === undefined && !folio.hadRows;
    if (isNew || books.writer.lacks(folio.address, TABLE)) this.arrive(folio);
    else {
      this.sendTable(folio).catch((error) => {
        if (folio.lease === lease || !isDamage(error)) this.readFailed(folio, error);
      });
    }
  }

  private async sendTable(folio: Folio): Promise<void> {
    const { writer, premises } = this.clerk.books;
    const { lease, thread, address } = folio;
    for await (const page of pagesOf(writer, address, TABLE)) {
      if (folio.lease !== lease) return;
      const rows = page.map(({ key, value }): Row => [key as string, parse(TABLE, key, value)[1]]);
      premises.portOf(thread).addRows(lease, rows);
    }
    if (folio.lease !== lease) return;
    this.arrive(folio);
    this.onArrival(folio);
  }

  private arrive(folio: Folio): void {
    const { lease, thread, address, spawned, state, version } = folio;
    const behavior = folio.behavior as Behavior;
    try {
      const definition = thread === 0 ? behavior : sourceOf(behavior);
      const locator = locatorOf(address, spawned?.capacity);
      const args = spawned && (state ? NO_BYTES : spawned.args);
      this.clerk.books.premises
        .portOf(thread)
        .load({ lease, locator, definition, args, state, version });
      folio.stay = 'starting';
    } catch (error) {
      this.abandon(folio);
      this.fail(folio, error);
    }
  }
}

function useOfReply({ knownReceipts }: Folio, { kind, id, caller }: Letter): Letter['reply'] {
  if (caller !== undefined) return 'awaited';
  if (kind !== MESSAGE || id === undefined) return 'unwanted';
  return knownReceipts?.askers.has(id) ? 'awaited' : 'kept';
}

/** A spawned actor has its own thread, and an entity's comes from its address. */
function threadOf({ spawned, behavior, address }: Folio, workers: number): number {
  if (workers === 0 || (spawned ? spawned.thread === 0 : behavior?.place !== 'worker')) return 0;
  const wanted = spawned ? spawned.thread - 1 : fingerprint(address, NO_BYTES) >>> 4;
  return 1 + (wanted % workers);
}

function halted({ address }: Folio, cause: unknown): PostlaneError {
  if (isDamage(cause)) {
    const text = `${quote(address)} did not handle the message, which stays in its stored mail. ${cause.message}`;
    return new PostlaneError(cause.code, text, { delivery: 'unknown', cause });
  }
  const because = cause instanceof Error ? ` (${cause.message})` : '';
  const text = `${quote(address)} stopped before it had handled the message${because}. Its stored mail stays, and the next message starts it again.`;
  return new PostlaneError('ACTOR_STOPPED', text, {
    delivery: 'unknown',
    ...(cause ? { cause } : {}),
  });
}
