import { randomUUID } from 'node:crypto';
import type { Entry } from '../../../mailboxes/recoverable/store.ts';
import { queueMicrotask } from '../../../mailboxes/timers.ts';
import { backoffMs } from '../../actor/supervision.ts';
import {
  fullAddress,
  locatorOf,
  NO_BYTES,
  type OutboxEntry,
  requestFor,
  type Send,
  type StoredLocator,
  weightOf,
} from '../protocol.ts';
import { type CoordinatorContext, later } from './dependencies.ts';
import {
  CORE,
  type OnDamage,
  OUTBOX,
  type OutboxFields,
  parse,
  SENT,
  type SentFields,
  soundRecords,
} from './format.ts';
import { NO_THREAD } from './message-queue.ts';

/** The parcels for one target, oldest first. */
interface Lane {
  readonly to: StoredLocator;
  /** Each with the thread whose room it holds. */
  readonly parcels: { readonly parcel: OutboxEntry; readonly thread: number }[];
  /** Told when it is empty, or closed. */
  readonly waiters: (() => void)[];
  cancelRetry: (() => void) | undefined;
}

/** With this much unacknowledged, the actor takes no turn. */
const MAX_BYTES = 16 * 2 ** 20;
const BATCH_PARCELS = 512;
const BATCH_BYTES = 2 ** 20;
const RETRY = { minMs: 25, maxMs: 2_000 };
/** The failure in a row that is logged. */
const WARN_AT = 8;

/**
 * One actor's sends that cannot be enqueued in the commit of their turn. Each is stored with a
 * number, and carried until its target's coordinator has stored it. Every batch for a target begins with
 * its oldest unacknowledged parcel, so the receiver needs only the highest number it has seen.
 */
export class Outbox {
  private readonly context: CoordinatorContext;
  private readonly address: string;
  private readonly onProgress: () => void;
  /** Receivers know this outbox by it, so an actor that is deleted and made again starts afresh. */
  private readonly name: string;
  private lastSeq: number;
  private readonly lanes = new Map<string, Lane>();
  private bytes = 0;
  private isClosed = false;

  constructor(
    context: CoordinatorContext,
    address: string,
    onProgress: () => void,
    sent?: SentFields,
  ) {
    this.context = context;
    this.address = address;
    this.onProgress = onProgress;
    [this.name, this.lastSeq] = sent ?? [randomUUID(), 0];
  }

  get isEmpty(): boolean {
    return this.lanes.size === 0;
  }

  /** It has parcels for this coordinator's own actors, and nothing has refused them. */
  get isBusy(): boolean {
    for (const { to, cancelRetry } of this.lanes.values()) {
      if (cancelRetry === undefined && this.context.deps.isOwn(to)) return true;
    }
    return false;
  }

  /** It has parcels for some target that has not refused them. */
  get isMoving(): boolean {
    for (const { cancelRetry } of this.lanes.values()) if (cancelRetry === undefined) return true;
    return false;
  }

  get isFull(): boolean {
    return this.bytes >= MAX_BYTES;
  }

  /** Whether a send to that actor has to queue here, behind earlier ones. */
  holds(to: StoredLocator): boolean {
    return this.lanes.has(fullAddress(to));
  }

  emptied(to: StoredLocator): Promise<void> {
    return new Promise(
      (resolve) => this.lanes.get(fullAddress(to))?.waiters.push(resolve) ?? resolve(),
    );
  }

  /** Carries the stored parcels. One that is damaged stays in the store, and holds up no other. */
  async recover(onDamage: OnDamage): Promise<void> {
    const { context, address } = this;
    const counted = this.lastSeq;
    const parcels: OutboxEntry[] = [];
    for await (const parcel of soundRecords(context.writer, address, OUTBOX, parcelOf, onDamage))
      parcels.push(parcel);
    // All at once, so that each target's first batch is a full one.
    for (const parcel of parcels) {
      this.lastSeq = Math.max(this.lastSeq, parcel.seq);
      this.queue(parcel, NO_THREAD);
    }
    // Salvage has brought back parcels without the record that names and counts them.
    if (this.lastSeq > counted && !this.isClosed) this.writeSent();
  }

  add(send: Send, thread: number): void {
    const parcel = { ...send, seq: ++this.lastSeq };
    this.write(parcel);
    this.queue(parcel, thread);
  }

  /** The actor's records have been dropped. What its turns sent must still arrive. */
  rewrite(): void {
    for (const { parcels } of this.lanes.values())
      for (const { parcel } of parcels) this.write(parcel);
  }

  /** Stops carrying, and changes nothing in the store. */
  close(): void {
    this.isClosed = true;
    for (const lane of this.lanes.values()) {
      lane.cancelRetry?.();
      this.remove(lane, lane.parcels.length);
    }
  }

  private write({ seq, to, name, payload, id, stamp }: OutboxEntry): void {
    const { records } = this.context;
    const fields: OutboxFields = [name, stamp, id, to.address, to.home?.node, to.capacity];
    records.put(this.address, OUTBOX, seq, fields, payload);
    this.writeSent();
  }

  private writeSent(): void {
    this.context.records.put<SentFields>(
      this.address,
      CORE,
      SENT,
      [this.name, this.lastSeq],
      NO_BYTES,
    );
  }

  private queue(parcel: OutboxEntry, thread: number): void {
    if (this.isClosed) return;
    const { to } = parcel;
    this.bytes += weightOf(parcel.payload);
    if (this.lanes.get(fullAddress(to))?.parcels.push({ parcel, thread })) return;
    const lane: Lane = { to, parcels: [{ parcel, thread }], waiters: [], cancelRetry: undefined };
    this.lanes.set(fullAddress(to), lane);
    queueMicrotask(() => this.carry(lane, 0));
  }

  private async carry(lane: Lane, failures: number): Promise<void> {
    const { writer, deps } = this.context;
    const parcels = firstBatch(lane);
    try {
      // The output gate: a turn that a crash undoes must not have been heard of.
      await writer.sync();
      if (this.isClosed) return;
      await deps.carry({ ...requestFor('parcels', lane.to, this.name), parcels });
    } catch (error) {
      if (!this.isClosed) this.retry(lane, failures + 1, error);
      return;
    }
    if (this.isClosed) return;
    for (const { seq } of parcels) writer.delete(this.address, OUTBOX, seq);
    lane.cancelRetry = undefined;
    this.remove(lane, parcels.length);
    if (lane.parcels.length > 0) this.carry(lane, 0);
    this.onProgress();
  }

  private retry(lane: Lane, failures: number, err: unknown): void {
    const { clock, hooks } = this.context.deps.env;
    // The actor may now be unloaded, which is looked into after a commit.
    if (failures === 1) this.context.writer.request();
    if (failures === WARN_AT) {
      const fields = {
        actor: this.address,
        target: lane.to.address,
        node: lane.to.home?.node,
        err,
      };
      hooks.logger.warn(
        fields,
        'Stored messages cannot reach their target, and are kept until they do',
      );
    }
    lane.cancelRetry = later(clock, backoffMs(RETRY, failures), () => this.carry(lane, failures));
  }

  private remove(lane: Lane, count: number): void {
    for (const { parcel, thread } of lane.parcels.splice(0, count)) {
      this.bytes -= weightOf(parcel.payload);
      if (thread !== NO_THREAD) this.context.deps.portOf(thread).credit(lane.to, 1);
    }
    if (lane.parcels.length > 0) return;
    this.lanes.delete(fullAddress(lane.to));
    for (const waiter of lane.waiters) waiter();
  }
}

function parcelOf({ key, value }: Entry): OutboxEntry {
  const [[name, stamp, id, address, node, capacity], payload] = parse<OutboxFields>(
    OUTBOX,
    key,
    value,
  );
  return { seq: key as number, to: locatorOf(address, capacity, node), name, payload, id, stamp };
}

function firstBatch(lane: Lane): OutboxEntry[] {
  const parcels: OutboxEntry[] = [];
  let bytes = 0;
  for (const { parcel } of lane.parcels) {
    bytes += parcel.payload.length;
    if (parcels.length === BATCH_PARCELS || (parcels.length > 0 && bytes > BATCH_BYTES)) break;
    parcels.push(parcel);
  }
  return parcels;
}
