import type { PostlaneError } from '../../../mailboxes/errors.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import { bareName } from '../../messaging/headers.ts';
import { quote } from '../../messaging/quote.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import { type Deactivation, definitionOf, type Request } from '../protocol.ts';
import { Activations } from './activations.ts';
import type { ActorEntry } from './actor-entry.ts';
import type { BatchTracker } from './batch-tracker.ts';
import { failMessage, skipResult } from './complete-message.ts';
import { DELETE, MESSAGE, QUERY, type QueuedMessage, STOP, TICK } from './message-queue.ts';
import type { StoredReply } from './output-gate.ts';
import { PoisonDetector } from './poison-detector.ts';

/** How much of an actor's mail may be out on a worker. On the main thread it is one message. */
const WINDOW_MESSAGES = 256;
const WINDOW_BYTES = 2 ** 20;

/** What a dispatcher needs from whoever keeps actors in memory. */
interface Loader {
  /** Admits the actor if there is room. After false, it is advanced once there is. */
  tryAdmit(entry: ActorEntry): boolean;
  /** Gives an entry its records and its definition, and then advances it. */
  prepare(entry: ActorEntry): void;
}

const lacksHandler = ({ behavior }: ActorEntry, { name }: QueuedMessage): boolean =>
  behavior?.handlers.has(bareName(name)) === false;

/** Works through each actor's queue, and decides when the actor has to be on its thread for that. */
export class DeliveryLoop {
  readonly tracker: BatchTracker;
  readonly poisonDetector: PoisonDetector;
  readonly activations: Activations;
  /** No more messages are delivered. */
  isClosing = false;
  private readonly loader: Loader;
  /** Those that wait for the disk to catch up. */
  private stalled = new Set<ActorEntry>();
  /** Their `stopped` hooks have run for the shutdown, so only a caller that waits loads them again. */
  private readonly shutDown = new Set<string>();

  constructor(tracker: BatchTracker, loader: Loader) {
    this.tracker = tracker;
    this.loader = loader;
    this.poisonDetector = new PoisonDetector(tracker, this);
    this.activations = new Activations(tracker, this.poisonDetector, (entry) =>
      this.advance(entry),
    );
  }

  add(entry: ActorEntry, message: QueuedMessage): void {
    entry.mail.add(message);
    if (this.shutDown.size > 0 && this.shutDown.has(entry.address)) {
      entry.isHalted = message.kind === MESSAGE && !message.caller && message.id === undefined;
      if (entry.isHalted) return;
      this.shutDown.delete(entry.address);
    }
    this.revive(entry);
  }

  unloadForShutdown(entry: ActorEntry): void {
    this.shutDown.add(entry.address);
    this.activations.unload(entry);
  }

  /** Gives an actor that has failed another try. */
  revive(entry: ActorEntry): void {
    entry.isHalted = entry.isRetiring = false;
    this.advance(entry);
  }

  /** Delivers as much of an actor's mail as may be out, loading the actor if need be. */
  advance(entry: ActorEntry): void {
    const { tracker } = this;
    const { mail } = entry;
    if (entry.isHalted || entry.isDropped || this.isClosing) return;
    if (!entry.isAdmitted && (mail.isEmpty || !this.loader.tryAdmit(entry))) return;
    if (entry.behavior === undefined) {
      if (!mail.isEmpty) this.loader.prepare(entry);
      return;
    }
    while (entry.phase !== 'arriving' && entry.phase !== 'leaving' && !entry.isHalted) {
      const message = mail.undelivered;
      if (message === undefined) {
        if (mail.overflows) this.refill(entry);
        else if (entry.spawners && entry.phase === 'away') this.activations.load(entry);
        return;
      }
      const isOrphan = message.needsSpawn && !entry.exists;
      const isFull =
        entry.thread === 0 || mail.out >= WINDOW_MESSAGES || mail.outBytes >= WINDOW_BYTES;
      // Whether these reach a handler depends on the turns before them.
      const isUnknown = message.isInherited && lacksHandler(entry, message);
      const isConditional = isOrphan || isUnknown || message.kind >= TICK || message.isResult;
      if (mail.out > 0 && (isFull || isConditional)) return;
      if (isConditional && this.dispose(entry, message)) continue;
      if (tracker.gate.isSaturated && message.kind !== QUERY) {
        this.stalled.add(entry);
        return;
      }
      if (entry.outbox?.isFull || !this.poisonDetector.permits(entry, message)) return;
      if (entry.phase === 'away') this.activations.load(entry);
      else {
        // The tracker notes the time for all that write, once a batch.
        if (message.kind === QUERY) entry.usedAt = tracker.context.deps.env.clock.now();
        this.activations.deliver(entry, message);
      }
    }
  }

  /** A batch is durable. */
  resume(): void {
    const { stalled } = this;
    if (stalled.size === 0) return;
    this.stalled = new Set();
    for (const entry of stalled) this.advance(entry);
  }

  /** Creates an actor or reattaches to it. A new place counts from its next load. */
  spawn(
    entry: ActorEntry,
    { to, payload, placing }: Request,
    caller: StoredReply | undefined,
  ): void {
    const { spawned } = entry;
    const wanted = { thread: placing?.thread ?? 0, capacity: to.capacity as number };
    if (spawned?.thread !== wanted.thread || spawned.capacity !== wanted.capacity) {
      this.tracker.touch(entry);
      entry.setSpawned({ ...wanted, args: spawned?.args ?? payload });
    }
    entry.spawners ??= [];
    if (caller) entry.spawners.push(caller);
    this.revive(entry);
    if (entry.phase === 'running') this.activations.started(entry);
    else if (entry.phase === 'away' && entry.mail.isEmpty) this.activations.load(entry);
  }

  /** Resolves once what is queued has been handled and the actor erased, or it has been dropped. */
  delete(entry: ActorEntry, id: string | undefined): Promise<unknown> {
    return new Promise((resolve) => {
      const message = this.tracker.newMessage(DELETE);
      message.id = id;
      message.caller = { resolve, reject: resolve };
      entry.mail.add(message);
      if (entry.isHalted || entry.behavior === undefined) this.activations.halt(entry, undefined);
      else this.advance(entry);
    });
  }

  deactivated(entry: ActorEntry, { reason, error }: Deactivation): void {
    this.activations.vacate(entry, false);
    if (reason === 'failed') this.activations.fail(entry, error);
    // Loading it again for the same mail would go on for ever.
    else if (reason === 'declined' && !entry.mail.isEmpty) this.activations.kill(entry);
    else {
      if (reason !== 'unloaded') this.tracker.watchers.announce(entry.address, 'stopped');
      this.advance(entry);
      if (entry.spawners && entry.phase === 'away' && !this.isClosing) this.activations.load(entry);
    }
  }

  /** Every turn that the worker finished has been entered. The rest run again on its successor. */
  workerDied(thread: number, cause: unknown): void {
    for (const entry of [...this.activations.active.values()].filter(
      (each) => each.thread === thread,
    )) {
      const first = entry.mail.out > 0 ? entry.mail.first : undefined;
      const died = (): PostlaneError =>
        workerDied(`A call to ${quote(entry.address)}`, thread, cause);
      this.activations.vacate(entry, true);
      if (first?.kind === QUERY) failMessage(this, entry, died());
      else if (first !== undefined) this.poisonDetector.countCrash(entry, first, 1);
      if (entry.spawners) this.activations.refuseSpawners(entry, died());
      this.advance(entry);
    }
  }

  /** No message is out on any thread. */
  isQuiet(): boolean {
    return this.activations.messagesOut === 0;
  }

  /** Fails the actor's first message without a turn. */
  failPoison(entry: ActorEntry, error: unknown): void {
    failMessage(this, entry, error);
  }

  /** Deals with a first message that is not for a handler. False for one that is. */
  private dispose(entry: ActorEntry, message: QueuedMessage): boolean {
    const { tracker } = this;
    const { kind, name, id, stamp } = message;
    if (kind === TICK && entry.storedTimers.isCurrent(id as string, stamp))
      return lacksHandler(entry, message) && this.keepForLater(entry, message);
    if (
      message.isInherited &&
      (entry.exists || !message.needsSpawn) &&
      lacksHandler(entry, message)
    )
      return this.keepForLater(entry, message);
    if (message.isResult && (entry.exists || !message.needsSpawn)) {
      if (!entry.hasMerged(id as string)) return false;
      skipResult(this, entry);
    } else if (kind === MESSAGE)
      failMessage(this, entry, tracker.deadLetter(entry, name, message.payload, undefined));
    else if ((kind === STOP || kind === DELETE) && entry.phase !== 'away')
      this.activations.unload(entry);
    else {
      entry.mail.shift();
      if (kind === STOP) tracker.watchers.announce(entry.address, 'stopped');
      // Erasing would take later mail with it, unless that is in memory.
      else if (kind === DELETE && entry.mail.overflows) this.postpone(entry, message);
      else if (kind === DELETE) {
        this.activations.erase(entry, message);
        message.caller?.resolve(undefined);
      } else if (kind === TICK) this.poisonDetector.concluded(entry, message);
      else tracker.credit(message.thread, entry);
    }
    return true;
  }

  /** Leaves a message that has no handler in the store. False if a caller is to hear of it instead. */
  private keepForLater(entry: ActorEntry, message: QueuedMessage): boolean {
    const { kind, id, name } = message;
    if (kind === TICK) entry.storedTimers.suspend(id as string);
    else if (id !== undefined && entry.knownReceipts?.askers.has(id)) return false;
    this.tracker.context.deps.unknown.handler(definitionOf(entry.address), bareName(name));
    this.poisonDetector.concluded(entry, entry.mail.skip());
    return true;
  }

  private refill(entry: ActorEntry): void {
    entry.mail.refill()?.then(
      () => this.advance(entry),
      (error) => {
        // The messages ahead of a damaged one are handled first, and then it is met again.
        if (!isDamage(error) || entry.mail.out === 0) this.activations.readFailed(entry, error);
      },
    );
  }

  private postpone(entry: ActorEntry, { kind, id, caller }: QueuedMessage): void {
    const message = this.tracker.newMessage(kind);
    message.id = id;
    message.caller = caller;
    entry.mail.add(message);
  }
}
