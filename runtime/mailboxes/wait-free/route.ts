import { PostlaneError } from '../../../mailboxes/errors.ts';
import { headOf, openProducer } from '../../../mailboxes/wait-free/open.ts';
import type { Producer } from '../../../mailboxes/wait-free/queue.ts';
import { Sleeper, Waker } from '../../../mailboxes/wait-free/wakeup.ts';
import type { Command } from '../../actor/route.ts';
import type { Ask, WaitingMessage } from '../../messaging/ask.ts';
import { quote } from '../../messaging/quote.ts';
import type { Encoded } from '../../messaging/serializer.ts';
import type { ThreadLocator } from '../../threads/announcements.ts';
import { CrossThreadRoute } from '../../threads/cross-thread-route.ts';
import { flagOf, type PollSource } from '../../threads/poller.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import type { ThreadRuntime } from '../../threads/thread-runtime.ts';
import { ChunkedMessage } from './chunked-message.ts';
import * as layout from './format.ts';

/** The route to a `waitFree` actor: this thread's lane of its queue. */
export class WaitFreeRoute extends CrossThreadRoute implements PollSource {
  readonly flag: number;
  private readonly shared: layout.SharedMailbox;
  private readonly lane: Producer;
  private readonly reader: Waker;
  private readonly room: Sleeper;
  private readonly closed: Int32Array;
  /** The lane's tail, counted from this route's first record on without wrapping. */
  private written = 0;
  private lastRecordBytes = 1;
  /** This thread has found the mailbox closed, or has asked the actor to stop. */
  private isClosed = false;
  private long: ChunkedMessage | undefined = undefined;

  constructor(runtime: ThreadRuntime, locator: ThreadLocator, shared: layout.SharedMailbox) {
    super(runtime, locator);
    this.flag = flagOf(locator.id);
    this.shared = shared;
    this.lane = openProducer(shared.queue, runtime.thread);
    this.reader = new Waker(layout.mailWakeupOf(shared));
    this.room = new Sleeper(layout.roomWakeupOf(shared, runtime.thread));
    this.closed = layout.closedOf(shared);
  }

  /** An estimate: a lane counts bytes. */
  get load(): number {
    const bytes = (this.lane.position - headOf(this.shared.queue, this.runtime.thread)) | 0;
    return Math.ceil(bytes / this.lastRecordBytes);
  }

  check(): boolean {
    this.admit();
    if (this.waiting !== undefined) return false;
    this.room.unpark();
    return true;
  }

  /** A stop goes through the inbox, where later records of the lane would pass it. */
  override command(command: Command): void {
    if (command.type === 'stop') this.isClosed = true;
    super.command(command);
  }

  override withdraw(waiter: WaitingMessage): boolean {
    const long = this.long?.message === waiter.held ? this.long : undefined;
    if (long) this.long = undefined;
    super.withdraw(waiter);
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
    if (this.isClosed) this.repeatCommand();
    this.admit();
    for (const ask of asks) {
      if ((ask.position ?? Infinity) <= read)
        ask.reject(workerDied(this.describe(ask.name), this.thread, cause));
    }
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    if (this.isClosed || this.endReason !== undefined) return this.deadLetter(name, payload, ask);
    const offset = this.runtime.serializer.write(
      this.lane,
      headerBytes(ask),
      name,
      payload,
      'payload',
    );
    return offset >= 0 && (this.publishMessage(offset, ask) || this.deadLetter(name, payload, ask));
  }

  protected offerHeld(held: Encoded, name: string, ask: Ask | undefined): boolean {
    if (this.tryHeld(held, name, ask)) return true;
    if (!this.room.park(() => this.tryHeld(held, name, ask))) return true;
    this.runtime.poller.post(this);
    this.runtime.poller.expectAnswer();
    return false;
  }

  protected override refusal(): PostlaneError {
    const { length } = this.runtime.serializer;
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
    if (this.isClosed || this.endReason !== undefined || Atomics.load(this.closed, 0) !== 0) {
      this.long = undefined;
      return this.deadLetterHeld(held, name, ask);
    }
    const offset = this.runtime.serializer.writeEncoded(this.lane, headerBytes(ask), held);
    if (offset >= 0)
      return this.publishMessage(offset, ask) || this.deadLetterHeld(held, name, ask);
    return this.runtime.serializer.length > this.lane.maxRecordBytes && this.sendLong(held, ask);
  }

  private sendLong(held: Encoded, ask: Ask | undefined): boolean {
    if (this.long === undefined) {
      this.long = new ChunkedMessage(held, this.runtime.channels.nextTicket(), ask !== undefined);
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

  private hasArrived({ serial }: ChunkedMessage): boolean {
    return Atomics.load(layout.arrivedOf(this.shared, this.runtime.thread), 0) === serial;
  }

  /** False when the mailbox turns out to be closed. */
  private publishMessage(offset: number, ask: Ask | undefined): boolean {
    const { view } = this.lane.memory;
    const ticket = this.ticketFor(ask);
    view.setInt32(offset, ask === undefined ? layout.TELL : layout.ASK, true);
    if (ask !== undefined) view.setFloat64(offset + layout.TICKET, ticket, true);
    this.publish(this.runtime.serializer.length);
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
    else this.runtime.port.raise(this.thread, this.flag);
  }
}

const headerBytes = (ask: Ask | undefined): number =>
  ask === undefined ? layout.TELL_HEADER_BYTES : layout.ASK_HEADER_BYTES;
