import type { PostlaneError } from '../../../mailboxes/errors.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import { untagged } from '../../messaging/headers.ts';
import { quote } from '../../messaging/quote.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import { type Departure, definitionOf, type Request } from '../protocol.ts';
import { Tenancy } from './activations.ts';
import type { Folio } from './actor-entry.ts';
import type { Clerk } from './batch-tracker.ts';
import { failLetter, skipResult } from './complete-message.ts';
import { DELETE, type Letter, MESSAGE, QUERY, STOP, TICK } from './message-queue.ts';
import type { Caller } from './output-gate.ts';
import { type Bailiff, Trials } from './poison-detector.ts';

/** How much of an actor's mail may be out on a worker. On the main thread it is one letter. */
const WINDOW_LETTERS = 256;
const WINDOW_BYTES = 2 ** 20;

/** What a dispatcher needs from whoever keeps actors in memory. */
interface Loader {
  /** Admits the actor if there is room. After false, it is advanced once there is. */
  tryAdmit(folio: Folio): boolean;
  /** Gives a folio its records and its definition, and then advances it. */
  prepare(folio: Folio): void;
}

const lacksHandler = ({ behavior }: Folio, { name }: Letter): boolean =>
  behavior?.handlers.has(untagged(name)) === false;

/** Works through each actor's queue, and decides when the actor has to be on its thread for that. */
export class Dispatcher implements Bailiff {
  readonly clerk: Clerk;
  readonly trials: Trials;
  readonly tenancy: Tenancy;
  /** No more letters are delivered. */
  isClosing = false;
  private readonly loader: Loader;
  /** Those that wait for the disk to catch up. */
  private stalled = new Set<Folio>();
  /** Their `stopped` hooks have run for the shutdown, so only a caller that waits loads them again. */
  private readonly shutDown = new Set<string>();

  constructor(clerk: Clerk, loader: Loader) {
    this.clerk = clerk;
    this.loader = loader;
    this.trials = new Trials(clerk, this);
    this.tenancy = new Tenancy(clerk, this.trials, (folio) => this.advance(folio));
  }

  add(folio: Folio, letter: Letter): void {
    folio.mail.add(letter);
    if (this.shutDown.size > 0 && this.shutDown.has(folio.address)) {
      folio.isHalted = letter.kind === MESSAGE && !letter.caller && letter.id === undefined;
      if (folio.isHalted) return;
      this.shutDown.delete(folio.address);
    }
    this.revive(folio);
  }

  unloadForShutdown(folio: Folio): void {
    this.shutDown.add(folio.address);
    this.tenancy.unload(folio);
  }

  /** Gives an actor that has failed another try. */
  revive(folio: Folio): void {
    folio.isHalted = folio.isRetiring = false;
    this.advance(folio);
  }

  /** Delivers as much of an actor's mail as may be out, loading the actor if need be. */
  advance(folio: Folio): void {
    const { clerk } = this;
    const { mail } = folio;
    if (folio.isHalted || folio.isDropped || this.isClosing) return;
    if (!folio.isAdmitted && (mail.isEmpty || !this.loader.tryAdmit(folio))) return;
    if (folio.behavior === undefined) {
      if (!mail.isEmpty) this.loader.prepare(folio);
      return;
    }
    while (folio.stay !== 'arriving' && folio.stay !== 'leaving' && !folio.isHalted) {
      const letter = mail.undelivered;
      if (letter === undefined) {
        if (mail.overflows) this.refill(folio);
        else if (folio.spawners && folio.stay === 'away') this.tenancy.load(folio);
        return;
      }
      const isOrphan = letter.needsSpawn && !folio.exists;
      const isFull =
        folio.thread === 0 || mail.out >= WINDOW_LETTERS || mail.outBytes >= WINDOW_BYTES;
      // Whether these reach a handler depends on the turns before them.
      const isUnknown = letter.isInherited && lacksHandler(folio, letter);
      const isConditional = isOrphan || isUnknown || letter.kind >= TICK || letter.isResult;
      if (mail.out > 0 && (isFull || isConditional)) return;
      if (isConditional && this.dispose(folio, letter)) continue;
      if (clerk.gate.isSaturated && letter.kind !== QUERY) {
        this.stalled.add(folio);
        return;
      }
      if (folio.outbox?.isFull || !this.trials.permits(folio, letter)) return;
      if (folio.stay === 'away') this.tenancy.load(folio);
      else {
        // The clerk notes the time for all that write, once a batch.
        if (letter.kind === QUERY) folio.usedAt = clerk.books.premises.stage.clock.now();
        this.tenancy.deliver(folio, letter);
      }
    }
  }

  /** A batch is durable. */
  resume(): void {
    const { stalled } = this;
    if (stalled.size === 0) return;
    this.stalled = new Set();
    for (const folio of stalled) this.advance(folio);
  }

  /** Creates an actor or reattaches to it. A new place counts from its next load. */
  spawn(folio: Folio, { to, payload, placing }: Request, caller: Caller | undefined): void {
    const { spawned } = folio;
    const wish = { thread: placing?.thread ?? 0, capacity: to.capacity as number };
    if (spawned?.thread !== wish.thread || spawned.capacity !== wish.capacity) {
      this.clerk.touch(folio);
      folio.setSpawned({ ...wish, args: spawned?.args ?? payload });
    }
    folio.spawners ??= [];
    if (caller) folio.spawners.push(caller);
    this.revive(folio);
    if (folio.stay === 'running') this.tenancy.started(folio);
    else if (folio.stay === 'away' && folio.mail.isEmpty) this.tenancy.load(folio);
  }

  /** Resolves once what is queued has been handled and the actor erased, or it has been dropped. */
  delete(folio: Folio, id: string | undefined): Promise<unknown> {
    return new Promise((resolve) => {
      const letter = this.clerk.newLetter(DELETE);
      letter.id = id;
      letter.caller = { resolve, reject: resolve };
      folio.mail.add(letter);
      if (folio.isHalted || folio.behavior === undefined) this.tenancy.halt(folio, undefined);
      else this.advance(folio);
    });
  }

  departed(folio: Folio, { reason, error }: Departure): void {
    this.tenancy.vacate(folio, false);
    if (reason === 'failed') this.tenancy.fail(folio, error);
    // Loading it again for the same mail would go on for ever.
    else if (reason === 'declined' && !folio.mail.isEmpty) this.tenancy.kill(folio);
    else {
      if (reason !== 'unloaded') this.clerk.watchers.announce(folio.address, 'stopped');
      this.advance(folio);
      if (folio.spawners && folio.stay === 'away' && !this.isClosing) this.tenancy.load(folio);
    }
  }

  /** Every turn that the worker finished has been entered. The rest run again on its successor. */
  workerDied(thread: number, cause: unknown): void {
    for (const folio of [...this.tenancy.tenants.values()].filter(
      (each) => each.thread === thread,
    )) {
      const first = folio.mail.out > 0 ? folio.mail.first : undefined;
      const died = (): PostlaneError =>
        workerDied(`A call to ${quote(folio.address)}`, thread, cause);
      this.tenancy.vacate(folio, true);
      if (first?.kind === QUERY) failLetter(this, folio, died());
      else if (first !== undefined) this.trials.accuse(folio, first, 1);
      if (folio.spawners) this.tenancy.refuseSpawners(folio, died());
      this.advance(folio);
    }
  }

  isQuiet(): boolean {
    return this.tenancy.lettersOut === 0;
  }

  condemn(folio: Folio, error: unknown): void {
    failLetter(this, folio, error);
  }

  /** Deals with a first letter that is not for a handler. False for one that is. */
  private dispose(folio: Folio, letter: Letter): boolean {
    const { clerk } = this;
    const { kind, name, id, stamp } = letter;
    if (kind === TICK && folio.alarms.isCurrent(id as string, stamp))
      return lacksHandler(folio, letter) && this.keepForLater(folio, letter);
    if (letter.isInherited && (folio.exists || !letter.needsSpawn) && lacksHandler(folio, letter))
      return this.keepForLater(folio, letter);
    if (letter.isResult && (folio.exists || !letter.needsSpawn)) {
      if (!folio.hasMerged(id as string)) return false;
      skipResult(this, folio);
    } else if (kind === MESSAGE)
      failLetter(this, folio, clerk.bury(folio, name, letter.payload, undefined));
    else if ((kind === STOP || kind === DELETE) && folio.stay !== 'away')
      this.tenancy.unload(folio);
    else {
      folio.mail.shift();
      if (kind === STOP) clerk.watchers.announce(folio.address, 'stopped');
      // Erasing would take later mail with it, unless that is in memory.
      else if (kind === DELETE && folio.mail.overflows) this.postpone(folio, letter);
      else if (kind === DELETE) {
        this.tenancy.erase(folio, letter);
        letter.caller?.resolve(undefined);
      } else if (kind === TICK) this.trials.concluded(folio, letter);
      else clerk.credit(letter.thread, folio);
    }
    return true;
  }

  /** Leaves a letter that has no handler in the store. False if a caller is to hear of it instead. */
  private keepForLater(folio: Folio, letter: Letter): boolean {
    const { kind, id, name } = letter;
    if (kind === TICK) folio.alarms.suspend(id as string);
    else if (id !== undefined && folio.knownReceipts?.askers.has(id)) return false;
    this.clerk.books.premises.unknown.handler(definitionOf(folio.address), untagged(name));
    this.trials.concluded(folio, folio.mail.skip());
    return true;
  }

  private refill(folio: Folio): void {
    folio.mail.refill()?.then(
      () => this.advance(folio),
      (error) => {
        // The letters ahead of a damaged one are handled first, and then it is met again.
        if (!isDamage(error) || folio.mail.out === 0) this.tenancy.readFailed(folio, error);
      },
    );
  }

  private postpone(folio: Folio, { kind, id, caller }: Letter): void {
    const letter = this.clerk.newLetter(kind);
    letter.id = id;
    letter.caller = caller;
    folio.mail.add(letter);
  }
}
