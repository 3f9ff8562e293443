import { PostlaneError } from '../../../mailboxes/errors.ts';
import { headOf, openProducer } from '../../../mailboxes/wait-free/open.ts';
import type { Producer } from '../../../mailboxes/wait-free/queue.ts';
import { Sleeper, Waker } from '../../../mailboxes/wait-free/wakeup.ts';
import type { Ask, Parcel } from '../../messaging/ask.ts';
import { quote } from '../../messaging/quote.ts';
import type { Encoded } from '../../messaging/serializer.ts';
import type { ThreadLocator } from '../../threads/announcements.ts';
import { RemoteRoute, type RouteSite } from '../../threads/cross-thread-route.ts';
import { flagOf, type Lookout } from '../../threads/poller.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import { LongRecord } from './chunked-message.ts';
import * as layout from './format.ts';

/** The route to a `waitFree` actor: this thread's lane of its queue. */
export class WaitFreeRoute extends RemoteRoute implements Lookout {
  readonly flag: number;
  private readonly shared: layout.SharedMailbox;
  private readonly lane: Producer;
  private readonly reader: Waker;
  private readonly room: Sleeper;
  private readonly closed: Int32Array;
  /** The lane's tail, counted from this route's first record on without wrapping. */
  private written = 0;
  private lastRecordBytes = 1;
  private isClosed = false;
  private long: LongRecord | undefined = undefined;

  constructor(site: RouteSite, locator: ThreadLocator, shared: layout.SharedMailbox) {
    super(site, locator);
    this.flag = flagOf(locator.id);
    this.shared = shared;
    this.lane = openProducer(shared.queue, site.thread);
    this.reader = new Waker(layout.mailBellOf(shared));
    this.room = new Sleeper(layout.roomBellOf(shared, site.thread));
    this.closed = layout.closedOf(shared);
  }

  /** An estimate: a lane counts bytes. */
  get load(): number {
    const bytes = (this.lane.position - headOf(this.shared.queue, this.site.thread)) | 0;
    return Math.ceil(bytes / this.lastRecordBytes);
  }

  check(): boolean {
    this.admit();
    if (this.waiting !== undefined) return false;
    this.room.unpark();
    return true;
  }

  override withdraw(parcel: Parcel): boolean {
    const long = this.long?.message === parcel.held ? this.long : undefined;
    if (long) this.long = undefined;
    super.withdraw(parcel);
    return !long?.isAllSent;
  }

  /**
   * The actor's worker died with this thread's lane read up to `head`. What lies beyond is kept for
   * the successor; the asks before it that are still unanswered never will be.
   */
  survive(head: number, asks: readonly Ask[], cause: unknown): void {
    const read = this.written - ((this.lane.position - head) | 0);
    if (this.long && this.long.firstEnd <= read && !this.hasArrived(this.long)) {
      this.long.startAgain();
    }
    this.admit();
    for (const ask of asks) {
      if ((ask.position ?? Infinity) <= read)
        ask.reject(workerDied(this.describe(ask.name), this.thread, cause));
    }
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    if (this.isClosed || this.endReason !== undefined) return this.bury(name, payload, ask);
    const offset = this.site.values.write(this.lane, headerBytes(ask), name, payload, 'payload');
    return offset >= 0 && (this.publishMessage(offset, ask) || this.bury(name, payload, ask));
  }

  protected offerHeld(held: Encoded, name: string, ask: Ask | undefined): boolean {
    if (this.tryHeld(held, name, ask)) return true;
    if (!this.room.park(() => this.tryHeld(held, name, ask))) return true;
    this.site.pump.post(this);
    this.site.pump.expectAnswer();
    return false;
  }

  protected override refusal(): PostlaneError {
    const { length } = this.site.values;
    if (this.waiting !== undefined || length <= this.lane.maxRecordBytes) return super.refusal();
    return new PostlaneError(
      'MESSAGE_TOO_LARGE',
      `A message of ${length} bytes does not fit a lane of ${quote(this.address)}, so \`tell\` cannot publish it at once. Use \`send\` or \`ask\`, or raise laneBytes.`,
      { delivery: 'not-sent' },
    );
  }

  protected override explainFull(): string {
    return (
      `${quote(this.address)} has no room left in this thread's lane of ${this.shared.queue.laneBytes} bytes.\n` +
      "Use `await ref.send(…)` to wait for room, or raise the mailbox's laneBytes."
    );
  }

  private tryHeld(held: Encoded, name: string, ask: Ask | undefined): boolean {
    if (this.long && this.hasArrived(this.long)) return this.sendLong(held, ask);
    if (this.endReason !== undefined || Atomics.load(this.closed, 0) !== 0) {
      this.long = undefined;
      return this.buryHeld(held, name, ask);
    }
    const offset = this.site.values.writeEncoded(this.lane, headerBytes(ask), held);
    if (offset >= 0) return this.publishMessage(offset, ask) || this.buryHeld(held, name, ask);
    return this.site.values.length > this.lane.maxRecordBytes && this.sendLong(held, ask);
  }

  private sendLong(held: Encoded, ask: Ask | undefined): boolean {
    if (this.long === undefined) {
      this.long = new LongRecord(held, this.site.peers.nextTicket(), ask !== undefined);
      if (ask) this.awaitReply(ask, this.long.ticket);
    }
    const { long } = this;
    while (!long.isAllSent) {
      const length = long.writePiece(this.lane);
      if (length < 0) return false;
      this.publish(length);
      long.firstEnd = Math.min(long.firstEnd, this.written);
    }
    if (!this.hasArrived(long)) return false;
    if (ask) ask.position = this.written;
    this.long = undefined;
    return true;
  }

  private hasArrived({ serial }: LongRecord): boolean {
    return Atomics.load(layout.arrivedOf(this.shared, this.site.thread), 0) === serial;
  }

  /** False when the mailbox turns out to be closed. */
  private publishMessage(offset: number, ask: Ask | undefined): boolean {
    const { view } = this.lane.memory;
    const ticket = this.ticketFor(ask);
    view.setInt32(offset, ask === undefined ? layout.TELL : layout.ASK, true);
    if (ask !== undefined) view.setFloat64(offset + layout.TICKET, ticket, true);
    this.publish(this.site.values.length);
    if (ask !== undefined) {
      ask.position = this.written;
      this.awaitReply(ask, ticket);
    }
    return !this.isClosed;
  }

  private publish(length: number): void {
    const { lane } = this;
    const before = lane.position;
    lane.publish(length);
    this.lastRecordBytes = (lane.position - before) | 0;
    this.written += this.lastRecordBytes;
    if (!this.reader.isOwed()) return;
    if (Atomics.load(this.closed, 0) !== 0) this.isClosed = true;
    else this.site.port.raise(this.thread, this.flag);
  }
}

const headerBytes = (ask: Ask | undefined): number =>
  ask === undefined ? layout.TELL_HEADER_BYTES : layout.ASK_HEADER_BYTES;
