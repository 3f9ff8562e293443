import { type Memory, memoryOf } from '../../../mailboxes/memory.ts';
import { openConsumer, tailOf } from '../../../mailboxes/wait-free/open.ts';
import type { Consumer } from '../../../mailboxes/wait-free/queue.ts';
import { Sleeper, Waker } from '../../../mailboxes/wait-free/wakeup.ts';
import { flagOf, type PendingFlush, type WarmPollSource } from '../../threads/poller.ts';
import type { ThreadRuntime } from '../../threads/thread-runtime.ts';
import { BarrierQueue } from '../barrier-queue.ts';
import type { Mailbox, Recipient, SystemMessage } from '../mailbox.ts';
import * as layout from './format.ts';

/** Tells one sender, if it waits, that its lane has room. */
class RoomWakeup implements PendingFlush {
  isListed = false;
  readonly flush: () => void;

  constructor(runtime: ThreadRuntime, wakeup: Int32Array, thread: number, flag: number) {
    const waker = new Waker(wakeup);
    this.flush = () => waker.isOwed() && runtime.port.raise(thread, flag);
  }
}

/** The reading end of a `waitFree` mailbox. A record leaves its lane only when its turn has ended. */
export class WaitFreeMailbox implements Mailbox, WarmPollSource {
  readonly depth = undefined;
  readonly flag: number;
  readonly shared: layout.SharedMailbox;
  /** Called when there is mail again. */
  onMail: () => void = () => {};
  private readonly runtime: ThreadRuntime;
  private readonly actor: number;
  private readonly queue: Consumer;
  private readonly sleeper: Sleeper;
  private readonly roomWakeups: (RoomWakeup | undefined)[] = [];
  /** For each sender, the long record that is arriving in pieces. */
  private readonly assemblies: (Memory | undefined)[] = [];
  private readonly barriers = new BarrierQueue();
  private inHand = false;
  private isWatched = false;
  private isClosed = false;

  constructor(runtime: ThreadRuntime, actor: number, shared: layout.SharedMailbox) {
    this.runtime = runtime;
    this.actor = actor;
    this.shared = shared;
    this.flag = flagOf(actor);
    this.queue = openConsumer(shared.queue);
    this.sleeper = new Sleeper(layout.mailWakeupOf(shared));
  }

  deliver(recipient: Recipient): boolean {
    if (this.isClosed) return false;
    const systemMessage = this.barriers.takeDue();
    if (systemMessage !== undefined) {
      recipient.runSystemMessage(systemMessage);
      return true;
    }
    if (this.handOver(recipient)) return true;
    if (!this.isWatched) {
      this.isWatched = true;
      this.runtime.poller.keepWarm(this);
    }
    return false;
  }

  finish(): void {
    if (!this.inHand) return;
    this.inHand = false;
    this.queue.release();
    this.announceRoom(this.queue.rank);
  }

  inject(systemMessage: SystemMessage): void {
    if (this.isClosed) return;
    const { queue } = this.shared;
    const tails = Array.from({ length: queue.producers }, (_, thread) => tailOf(queue, thread));
    this.barriers.add(systemMessage, () =>
      tails.every((tail, thread) => ((tail - this.queue.positionOf(thread)) | 0) <= 0),
    );
    this.onMail();
  }

  /**
   * The new nap makes each sender's next message look at the flag. A message published before that
   * is found here, so none is left unreported; one that races may be reported twice.
   */
  close(deadLetters: Recipient): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.barriers.clear();
    this.runtime.poller.dismiss(this);
    this.finish();
    this.sleeper.unpark();
    Atomics.store(layout.closedOf(this.shared), 0, 1);
    this.sleeper.park(() => false);
    while (this.handOver(deadLetters)) this.finish();
    for (let thread = 0; thread < this.shared.queue.producers; thread++) this.announceRoom(thread);
  }

  /** After the actor's thread has exited: takes out the message it had begun, if any. */
  recover(deadLetters: Recipient): void {
    if (!this.queue.recover()) return;
    this.inHand = true;
    const { memory, offset, rank } = this.queue;
    if (memory.bytes[offset] !== layout.PIECE) this.read(deadLetters);
    else if (this.serialInHand() === Atomics.load(layout.arrivedOf(this.shared, rank), 0)) {
      // Its name and payload were in the pieces that died with the thread.
      deadLetters.handle('(a message longer than its lane)', undefined, undefined);
    }
    this.finish();
  }

  isReady(): boolean {
    return this.queue.mayHaveRecords();
  }

  resume(): void {
    this.sleeper.unpark();
    this.isWatched = false;
    this.onMail();
  }

  /**
   * Always begins a new nap. A sender raises the flag once a nap, and may have spent that on a
   * record which had been taken already.
   */
  check(): boolean {
    if (this.sleeper.park(() => this.isReady())) return false;
    this.resume();
    return true;
  }

  private handOver(recipient: Recipient): boolean {
    if (!this.queue.take()) return false;
    this.inHand = true;
    // Before decoding, which can itself exhaust the heap.
    this.queue.begin();
    this.read(recipient);
    return true;
  }

  private read(recipient: Recipient): void {
    const { memory, offset, length, rank } = this.queue;
    if (memory.bytes[offset] !== layout.PIECE) {
      this.decode(recipient, rank, memory, offset, offset + length);
      return;
    }
    const whole = this.assemble();
    if (whole) this.decode(recipient, rank, whole, 0, whole.bytes.length);
    else this.finish();
  }

  private decode(
    recipient: Recipient,
    from: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const { serializer, channels } = this.runtime;
    const { decoder } = serializer;
    const isAsk = memory.bytes[offset] === layout.ASK;
    const body = offset + (isAsk ? layout.ASK_HEADER_BYTES : layout.TELL_HEADER_BYTES);
    const name = decoder.readString(memory, body, end);
    const payload = decoder.read(memory, decoder.end, end);
    const reply = isAsk
      ? channels.at(from).replyTo(this.actor, memory.view.getFloat64(offset + layout.TICKET, true))
      : undefined;
    recipient.handle(name, payload, reply);
  }

  /** Adds the piece in hand to its record, and returns the record once it is whole. */
  private assemble(): Memory | undefined {
    const { memory, offset, length, rank } = this.queue;
    const at = memory.view.getUint32(offset + layout.PIECE_OFFSET, true);
    const total = memory.view.getUint32(offset + layout.PIECE_TOTAL, true);
    const run = memory.bytes.subarray(offset + layout.PIECE_HEADER_BYTES, offset + length);
    if (at === 0) this.assemblies[rank] = memoryOf(Buffer.allocUnsafeSlow(total));
    const whole = this.assemblies[rank];
    // The first pieces went to a worker that died. The sender starts again.
    if (whole === undefined) return undefined;
    whole.bytes.set(run, at);
    if (at + run.length < total) return undefined;
    this.assemblies[rank] = undefined;
    Atomics.store(layout.arrivedOf(this.shared, rank), 0, this.serialInHand());
    this.announceRoom(rank);
    return whole;
  }

  private serialInHand(): bigint {
    return this.queue.memory.view.getBigInt64(this.queue.offset + layout.PIECE_SERIAL, true);
  }

  private announceRoom(thread: number): void {
    this.roomWakeups[thread] ??= new RoomWakeup(
      this.runtime,
      layout.roomWakeupOf(this.shared, thread),
      thread,
      this.flag,
    );
    if (!this.roomWakeups[thread].isListed)
      this.runtime.poller.scheduleFlush(this.roomWakeups[thread]);
  }
}
