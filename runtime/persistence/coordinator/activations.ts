import { PostlaneError } from '../../../mailboxes/errors.ts';
import { workerDenial } from '../../../mailboxes/permission-model.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { Behavior } from '../../actor/definition.ts';
import { quote } from '../../messaging/quote.ts';
import { sourceOf } from '../../threads/load-definition.ts';
import { fingerprint } from '../ids.ts';
import { definitionOf, locatorOf, NO_BYTES, type Row } from '../protocol.ts';
import type { ActorEntry } from './actor-entry.ts';
import type { BatchTracker } from './batch-tracker.ts';
import { CARRIED_OUT } from './deduplication.ts';
import { pagesOf, parse, TABLE } from './format.ts';
import { DELETE, MESSAGE, NO_THREAD, type QueuedMessage, TICK, VOID } from './message-queue.ts';
import type { PoisonDetector } from './poison-detector.ts';

/** Shared by all coordinators, so that a late report from before a restart matches no actor. */
let lastActivationId = 0;

/** Puts actors on their threads, and takes them off again. */
export class Activations {
  /** The actors that are on a thread, by activation id. */
  readonly active = new Map<number, ActorEntry>();
  /** How many messages are out on threads. */
  messagesOut = 0;
  private readonly tracker: BatchTracker;
  private readonly poisonDetector: PoisonDetector;
  /** Told of an actor that had to wait for its table, and can now take mail. */
  private readonly onArrival: (entry: ActorEntry) => void;

  constructor(
    tracker: BatchTracker,
    poisonDetector: PoisonDetector,
    onArrival: (entry: ActorEntry) => void,
  ) {
    this.tracker = tracker;
    this.poisonDetector = poisonDetector;
    this.onArrival = onArrival;
  }

  deliver(entry: ActorEntry, message: QueuedMessage): void {
    message.reply = useOfReply(entry, message);
    entry.mail.markDelivered(message);
    this.messagesOut++;
    this.tracker.context.deps.portOf(entry.thread).deliver(entry.activationId, message);
  }

  /** Takes back the message whose turn has ended. */
  shift(entry: ActorEntry): QueuedMessage {
    this.messagesOut--;
    return entry.mail.shift();
  }

  started(entry: ActorEntry): void {
    if (entry.phase === 'starting') entry.phase = 'running';
    for (const caller of entry.spawners ?? []) this.tracker.gate.answer(caller, false, undefined);
    entry.spawners = undefined;
  }

  unload(entry: ActorEntry): void {
    if (entry.phase === 'away' || entry.phase === 'leaving') return;
    if (entry.phase === 'arriving') this.abandon(entry);
    else {
      entry.phase = 'leaving';
      this.tracker.context.deps.portOf(entry.thread).unload(entry.activationId);
    }
  }

  /** Takes the actor off its thread without waiting. A turn in progress will run again. */
  abandon(entry: ActorEntry): void {
    const { activationId, thread } = entry;
    this.vacate(entry, false);
    if (activationId !== 0) this.tracker.context.deps.portOf(thread).abandon(activationId);
  }

  /** The actor cannot run. Its stored mail stays. */
  fail(entry: ActorEntry, error: unknown): void {
    const { address } = entry;
    if (!entry.spawners?.length) {
      this.tracker.context.deps.env.hooks.report({ type: 'actor-failed', address, error });
    }
    this.failQuietly(entry, error);
  }

  /** Like `fail`, for a cause that has been reported. */
  failQuietly(entry: ActorEntry, error: unknown): void {
    this.refuseSpawners(entry, error);
    this.tracker.watchers.announce(entry.address, 'failed');
    this.halt(entry, error);
  }

  /** Its mail or its table could not be read. Damage stops this actor, and anything else the coordinator. */
  readFailed(entry: ActorEntry, error: unknown): void {
    if (!isDamage(error)) this.tracker.fail(error);
    else if (!entry.isDropped) {
      this.abandon(entry);
      entry.setDamaged(error);
      this.fail(entry, entry.damage);
    }
  }

  /** Ends the actor where it stands. */
  kill(entry: ActorEntry): void {
    this.abandon(entry);
    this.refuseSpawners(entry, halted(entry, undefined));
    this.tracker.watchers.announce(entry.address, 'stopped');
    this.halt(entry, undefined);
  }

  /** Rejects all who wait for the actor's mail, and takes out the messages that are not stored. */
  dismiss(entry: ActorEntry, error: unknown): void {
    const { mail, knownReceipts } = entry;
    const callers = [...mail.takeAskers(), ...[...(knownReceipts?.askers.values() ?? [])].flat()];
    knownReceipts?.askers.clear();
    for (const message of mail.messages()) {
      if (message.caller) callers.push(message.caller);
      message.caller = undefined;
      if (message.kind !== MESSAGE && message.kind !== TICK) message.kind = VOID;
    }
    for (const caller of callers) this.tracker.gate.answer(caller, true, error);
  }

  /** Holds back the actor's mail until another message comes. A delete in it takes effect now. */
  halt(entry: ActorEntry, cause: unknown): void {
    const deletion = [...entry.mail.messages()].find(({ kind }) => kind === DELETE);
    entry.isHalted = true;
    this.dismiss(entry, halted(entry, cause));
    if (deletion) {
      entry.mail.clear();
      this.erase(entry, deletion);
    }
    while (entry.mail.first?.kind === VOID) entry.mail.shift();
    // Only another message starts it again, so the mail that stays must not keep that out.
    for (const message of entry.mail.messages()) message.thread = NO_THREAD;
    this.tracker.resetCredit(entry);
  }

  refuseSpawners(entry: ActorEntry, error: unknown): void {
    const { spawners } = entry;
    if (spawners === undefined) return;
    entry.spawners = undefined;
    // It never started, so its name is free for another try.
    if (entry.state === undefined) entry.setSpawned(undefined);
    for (const caller of spawners) this.tracker.gate.answer(caller, true, error);
  }

  /** The receipt goes into the same batch, or a crash could let the delete be repeated. */
  erase(entry: ActorEntry, { id }: QueuedMessage): void {
    this.tracker.touch(entry);
    entry.erase();
    if (id !== undefined) entry.receipts.set(id, CARRIED_OUT);
    this.tracker.watchers.announce(entry.address, 'stopped');
  }

  /** The actor is no longer on its thread. The messages that were out will be delivered again. */
  vacate(entry: ActorEntry, hasDied: boolean): void {
    this.active.delete(entry.activationId);
    this.messagesOut -= entry.mail.out;
    entry.mail.recall();
    entry.phase = 'away';
    entry.activationId = 0;
    this.tracker.touch(entry);
    this.poisonDetector.deactivated(entry, hasDied);
  }

  load(entry: ActorEntry): void {
    const { context } = this.tracker;
    // A reload may have brought a later copy of the definition.
    entry.behavior = context.deps.find(definitionOf(entry.address)) as Behavior;
    const thread = threadOf(entry, context.deps.threads - 1);
    // Or each worker that fails to start would count against the first message.
    const denial = thread === 0 ? undefined : workerDenial();
    if (denial !== undefined) {
      this.fail(entry, denial);
      return;
    }
    const activationId = ++lastActivationId;
    entry.activationId = activationId;
    entry.thread = thread;
    entry.phase = 'arriving';
    this.active.set(activationId, entry);
    const isNew = entry.state === undefined && !entry.hadRows;
    if (isNew || context.writer.lacks(entry.address, TABLE)) this.arrive(entry);
    else {
      this.sendTable(entry).catch((error) => {
        if (entry.activationId === activationId || !isDamage(error)) this.readFailed(entry, error);
      });
    }
  }

  private async sendTable(entry: ActorEntry): Promise<void> {
    const { writer, deps } = this.tracker.context;
    const { activationId, thread, address } = entry;
    for await (const page of pagesOf(writer, address, TABLE)) {
      if (entry.activationId !== activationId) return;
      const rows = page.map(({ key, value }): Row => [key as string, parse(TABLE, key, value)[1]]);
      deps.portOf(thread).addRows(activationId, rows);
    }
    if (entry.activationId !== activationId) return;
    this.arrive(entry);
    this.onArrival(entry);
  }

  private arrive(entry: ActorEntry): void {
    const { activationId, thread, address, spawned, state, version } = entry;
    const behavior = entry.behavior as Behavior;
    try {
      const definition = thread === 0 ? behavior : sourceOf(behavior);
      const locator = locatorOf(address, spawned?.capacity);
      const args = spawned && (state ? NO_BYTES : spawned.args);
      this.tracker.context.deps
        .portOf(thread)
        .load({ activationId, locator, definition, args, state, version });
      entry.phase = 'starting';
    } catch (error) {
      this.abandon(entry);
      this.fail(entry, error);
    }
  }
}

function useOfReply(
  { knownReceipts }: ActorEntry,
  { kind, id, caller }: QueuedMessage,
): QueuedMessage['reply'] {
  if (caller !== undefined) return 'awaited';
  if (kind !== MESSAGE || id === undefined) return 'unwanted';
  return knownReceipts?.askers.has(id) ? 'awaited' : 'kept';
}

/** A spawned actor has its own thread, and an entity's comes from its address. */
function threadOf({ spawned, behavior, address }: ActorEntry, workers: number): number {
  if (workers === 0 || (spawned ? spawned.thread === 0 : behavior?.place !== 'worker')) return 0;
  const wanted = spawned ? spawned.thread - 1 : fingerprint(address, NO_BYTES) >>> 4;
  return 1 + (wanted % workers);
}

function halted({ address }: ActorEntry, cause: unknown): PostlaneError {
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
