import { PostlaneError } from '../../../mailboxes/errors.ts';
import { pages } from '../../../mailboxes/recoverable/copy.ts';
import { isDamage } from '../../../mailboxes/recoverable/damage.ts';
import type { Entry, Key } from '../../../mailboxes/recoverable/store.ts';
import type { Behavior } from '../../actor/definition.ts';
import { quote } from '../../messaging/quote.ts';
import { damageTo } from '../damage.ts';
import { senderOf, seqOf } from '../ids.ts';
import { covers, include, type Ranges } from '../integer-ranges.ts';
import { definitionOf, NO_BYTES, type Request } from '../protocol.ts';
import type { ActorCache } from './actor-cache.ts';
import { DedupTable } from './deduplication.ts';
import type { CoordinatorContext } from './dependencies.ts';
import * as record from './format.ts';
import { MessageQueue } from './message-queue.ts';
import { Outbox } from './outbox.ts';
import type { StoredReply } from './output-gate.ts';
import { type Offsets, readStoredTimers, StoredTimers } from './stored-timers.ts';

/** A request that waits to be admitted, with the thread whose room it holds. */
export interface PendingRequest {
  readonly request: Request;
  readonly caller: StoredReply | undefined;
  readonly thread: number;
}

interface Spawned {
  readonly thread: number;
  readonly capacity: number;
  readonly args: Uint8Array;
}

/** A message that was first in its queue when its thread or process died. */
interface CrashMark {
  readonly stamp: string;
  readonly crashes: number;
  /** How often it has been run alone. */
  readonly isolatedRuns: number;
}

/** Where the actor is on its thread. */
type ActivationPhase = 'away' | 'arriving' | 'starting' | 'running' | 'leaving';

// What gave an actor work that nobody waits for, most urgent first.
/** A `tell` or `send` from outside any turn. */
export const BY_CALLER = 0;
export const BY_TURN = 1;
/** A timer, or mail or an outbox that was found in the store. */
export const BY_STORE = 2;
export type Waker = typeof BY_CALLER | typeof BY_TURN | typeof BY_STORE;

const CORE_PAGE = { limit: 1024, maxBytes: 2 ** 30 };

const FIRST_ROW = { limit: 1, maxBytes: 0 };

async function readCore(
  context: CoordinatorContext,
  address: string,
  onDamage: record.OnDamage,
): Promise<Entry[]> {
  const { writer } = context;
  const entries: Entry[] = [];
  let after: Key | undefined;
  if (writer.lacks(address, record.CORE)) return entries;
  try {
    // Only an actor with jobs can have more than one page of these.
    do {
      const page = await writer.scan(address, record.CORE, { ...CORE_PAGE, after });
      entries.push(...page);
      after = page.at(-1)?.key;
    } while (typeof after === 'string');
  } catch (error) {
    if (!isDamage(error)) throw error;
    entries.length = 0;
    for await (const page of pages(writer, address, record.CORE, onDamage)) entries.push(...page);
  }
  return entries;
}

/** Where it takes a read to tell, that shares the round trip of the actor's other records. */
async function hasRows({ writer }: CoordinatorContext, address: string): Promise<boolean> {
  // No actor has the empty address, so only a store that cannot tell fails to deny it.
  if (writer.store.lacks('', record.TABLE)) return !writer.lacks(address, record.TABLE);
  try {
    return (await writer.scan(address, record.TABLE, FIRST_ROW)).length > 0;
  } catch (error) {
    if (isDamage(error)) return true;
    throw error;
  }
}

/** All that the coordinator knows of one actor that is in memory. */
export class ActorEntry {
  readonly address: string;
  /** With `address`, it names the actor to a thread: this node's own. */
  readonly home = undefined;
  readonly mail: MessageQueue;
  /** Resolves once the actor's small records have been read. */
  opening: Promise<void> | undefined = undefined;
  isOpen = false;
  /** The coordinator has let go of it. Work that was under way must stop. */
  isDropped = false;
  /** Set once the definition is known, and fits the stored state. */
  behavior: Behavior | undefined = undefined;
  /** One of its records cannot be read. It then has no definition, takes no turn, and can be deleted. */
  damage: PostlaneError | undefined = undefined;
  /** It had rows when it was opened. After a salvage it may have those and no state. */
  hadRows = false;
  spawned: Spawned | undefined = undefined;
  state: Uint8Array | undefined = undefined;
  version = 0;
  crashMark: CrashMark | undefined = undefined;
  /** The positions that each job has merged. */
  jobs: Map<string, Ranges> | undefined = undefined;
  outbox: Outbox | undefined = undefined;
  knownReceipts: DedupTable | undefined = undefined;
  knownStoredTimers: StoredTimers | undefined = undefined;
  /** Requests that wait for the store, in order. Present while they are being worked through. */
  pending: PendingRequest[] | undefined = undefined;

  /** Of its stored timers, until those have been read. */
  timerOffsets: Offsets | undefined = undefined;

  /** It counts against `maxLoaded`, and may be put on its thread. */
  isAdmitted = false;
  /** The queue that admitted it, or until then the most urgent that it may join. */
  waker: Waker | undefined = undefined;
  phase: ActivationPhase = 'away';
  activationId = 0;
  thread = 0;
  /** Told when it has started. */
  spawners: StoredReply[] | undefined = undefined;
  /** It failed, and its mail waits until another message comes. */
  isHalted = false;
  /** To be removed from memory once it has left its thread, unless it gets mail. */
  isRetiring = false;
  usedAt = 0;
  cancelIdling: (() => void) | undefined = undefined;

  /** Its first message may be what ended the last process. */
  isRecovered = false;
  /** Waiting for its crash mark to be durable. */
  isPaused = false;
  /** How many more of its messages are to run alone. */
  probation = 0;

  /** The ticket of its latest change. */
  ticket = 0;
  isDirty = false;
  private isStateDirty = false;
  private readonly context: CoordinatorContext;
  private readonly cache: ActorCache;

  constructor(context: CoordinatorContext, address: string, cache: ActorCache) {
    this.context = context;
    this.address = address;
    this.cache = cache;
    this.mail = new MessageQueue(context, address);
  }

  get receipts(): DedupTable {
    this.knownReceipts ??= new DedupTable(this.context, this.address);
    return this.knownReceipts;
  }

  get storedTimers(): StoredTimers {
    this.knownStoredTimers ??= new StoredTimers(this.context, this.address, (timer) =>
      this.cache.timerDue(this, timer),
    );
    return this.knownStoredTimers;
  }

  get exists(): boolean {
    return this.spawned !== undefined || this.state !== undefined || this.damage !== undefined;
  }

  /** It has work that it is able to get on with. */
  get isBusy(): boolean {
    if (this.pending !== undefined || !this.isOpen || this.outbox?.isBusy) return true;
    if (this.phase !== 'away' && this.phase !== 'running') return true;
    return !this.mail.isEmpty && !this.isHalted;
  }

  /** Nothing about it is known only in memory. */
  get isAtRest(): boolean {
    if (this.isBusy || !this.mail.isEmpty || this.outbox?.isEmpty === false) return false;
    return this.ticket <= this.context.writer.durable;
  }

  /** It has nothing that it can do now, and all the work that it still has is in the store. */
  get canUnload(): boolean {
    return !this.isBusy && this.isStored;
  }

  /** Letting go of it would lose no record, and interrupt no delivery that is going well. */
  get isStored(): boolean {
    if (this.pending !== undefined || this.outbox?.isMoving) return false;
    return this.ticket <= this.context.writer.durable;
  }

  wokenBy(waker: Waker): void {
    if (!this.isAdmitted && (this.waker === undefined || waker < this.waker)) this.waker = waker;
  }

  useOutbox(sent?: record.SentFields): Outbox {
    this.outbox ??= new Outbox(
      this.context,
      this.address,
      () => this.cache.outboxMoved(this),
      sent,
    );
    return this.outbox;
  }

  /** Reads all but the mail, the table and the receipts. It decodes no state. */
  async read(): Promise<void> {
    try {
      await this.readRecords();
    } catch (error) {
      if (!isDamage(error)) throw error;
      this.setDamaged(error);
    }
    if (this.isDropped) return;
    this.isOpen = true;
    // Or it would look idle, and could be unloaded before the tick that it was woken for.
    if (this.waker !== undefined) this.knownStoredTimers?.fireDue();
  }

  setDamaged(cause: PostlaneError): void {
    const outcome =
      'The actor cannot run until it is restored or deleted, and others are not affected.';
    this.damage ??= damageTo(this.address, cause, outcome);
    this.behavior = undefined;
    this.knownStoredTimers?.disarm();
  }

  /** Takes `behavior` as the actor's, or says why it cannot run. */
  define(behavior: Behavior | undefined): PostlaneError | undefined {
    const { address, version } = this;
    if (this.damage !== undefined) return this.damage;
    if (behavior === undefined) {
      const text = `${quote(address)} needs the definition named ${quote(definitionOf(address))}. Add it to createSystem's \`actors\`. What is stored for the actor is kept.`;
      return new PostlaneError('DEFINITION_MISSING', text, { delivery: 'not-sent' });
    }
    const canMigrate = version < behavior.version && behavior.migrate !== undefined;
    if (this.state === undefined || version === behavior.version || canMigrate) {
      this.behavior = behavior;
      return undefined;
    }
    const remedy = version < behavior.version ? 'Give it a `migrate`' : 'Run the newer definition';
    const text = `${quote(address)} has stored state of version ${version}, and its definition is version ${behavior.version}. ${remedy}. What is stored for the actor is kept.`;
    return new PostlaneError('MIGRATION_MISSING', text, { delivery: 'not-sent' });
  }

  /** However often it changes, the state is written once a batch. */
  setState(state: Uint8Array): void {
    this.state = state;
    this.version = (this.behavior as Behavior).version;
    this.isStateDirty = true;
  }

  setSpawned(spawned: Spawned | undefined): void {
    this.spawned = spawned;
    const fields: record.SpawnedFields | undefined = spawned && [spawned.thread, spawned.capacity];
    this.setCore(record.SPAWNED, fields, spawned?.args ?? NO_BYTES);
  }

  setCrashMark(crashMark: CrashMark | undefined): void {
    this.crashMark = crashMark;
    const fields: record.CrashMarkFields | undefined = crashMark && [
      crashMark.stamp,
      crashMark.crashes,
      crashMark.isolatedRuns,
    ];
    this.setCore(record.CRASH_MARK, fields, NO_BYTES);
  }

  hasMerged(jobId: string): boolean {
    return covers(this.jobs?.get(senderOf(jobId)) ?? [], seqOf(jobId));
  }

  setMerged(jobId: string): void {
    const job = senderOf(jobId);
    const ranges = this.jobs?.get(job) ?? [];
    include(ranges, seqOf(jobId));
    this.useJobs().set(job, ranges);
    this.setCore(job, ranges, NO_BYTES);
  }

  clearJob(job: string): void {
    if (this.jobs?.delete(job)) this.setCore(job, undefined, NO_BYTES);
  }

  /** Writes what was put off. */
  flush(): void {
    this.isDirty = false;
    if (this.isStateDirty) {
      this.isStateDirty = false;
      this.context.records.put(
        this.address,
        record.CORE,
        record.STATE,
        this.version,
        this.state as Uint8Array,
      );
    }
    this.mail.flush();
    this.knownReceipts?.flush();
  }

  /** Erases the actor, but for its outbox and the messages in memory, which came after the delete. */
  erase(): void {
    this.context.writer.drop(this.address);
    this.knownStoredTimers?.disarm();
    this.spawned = this.state = this.crashMark = this.jobs = this.knownReceipts = undefined;
    this.damage = undefined;
    this.isStateDirty = this.isHalted = this.hadRows = false;
    this.mail.rewrite();
    if (this.outbox?.isEmpty) this.outbox = undefined;
    this.outbox?.rewrite();
  }

  /** What a damaged actor's turns have sent is still carried, if the outbox's name can be read. */
  private async readRecords(): Promise<void> {
    const { context, address } = this;
    const onDamage = (_: Key, error: PostlaneError): void => this.setDamaged(error);
    const [state, storedTimers, rows] = await Promise.all([
      readCore(context, address, onDamage),
      readStoredTimers(context, address, this.timerOffsets).catch((error) => {
        if (!isDamage(error)) throw error;
        this.setDamaged(error);
        return [];
      }),
      hasRows(context, address),
    ]);
    if (this.isDropped) return;
    this.hadRows = rows;
    for (const entry of state) {
      try {
        this.restore(entry);
      } catch (error) {
        if (!isDamage(error)) throw error;
        this.setDamaged(error);
      }
    }
    // After a salvage it may have parcels, and no record of its outbox.
    const mayHaveParcels = this.isRecovered && !context.writer.lacks(address, record.OUTBOX);
    const isFound = this.outbox === undefined && mayHaveParcels && this.damage === undefined;
    if (isFound) this.useOutbox();
    await this.outbox?.recover(onDamage);
    if (isFound && this.outbox?.isEmpty) this.outbox = undefined;
    if (this.isDropped || this.damage !== undefined) return;
    for (const timer of storedTimers) this.storedTimers.arm(timer);
  }

  private restore({ key, value }: Entry): void {
    const [fields, bytes] = record.parse(record.CORE, key, value);
    if (typeof key === 'string') this.useJobs().set(key, fields as Ranges);
    else if (key === record.STATE)
      [this.version, this.state] = [fields as record.StateFields, bytes];
    else if (key === record.SENT) this.useOutbox(fields as record.SentFields);
    else if (key === record.SPAWNED) {
      const [thread, capacity] = fields as record.SpawnedFields;
      this.spawned = { thread, capacity, args: bytes };
    } else {
      const [stamp, crashes, isolatedRuns] = fields as record.CrashMarkFields;
      this.crashMark = { stamp, crashes, isolatedRuns };
    }
  }

  private useJobs(): Map<string, Ranges> {
    this.jobs ??= new Map();
    return this.jobs;
  }

  private setCore(key: Key, fields: unknown, bytes: Uint8Array): void {
    if (fields === undefined) this.context.writer.delete(this.address, record.CORE, key);
    else this.context.records.put(this.address, record.CORE, key, fields, bytes);
  }
}
