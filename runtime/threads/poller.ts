import { monotonicNow } from '../../mailboxes/timers.ts';
import type { Receiver } from '../../transports/threads/inbox.ts';
import type { Port } from '../../transports/threads/port.ts';
import type { Scheduler, WorkSource } from '../actor/scheduler.ts';
import type { Serializer } from '../messaging/serializer.ts';
import { BatchDelay } from './batch-delay.ts';

/** Something that other threads must be told, which is cheaper told once for many messages. */
export interface PendingFlush {
  isListed: boolean;
  flush(): void;
}

/** Waits for another thread to change shared memory, and then to raise `flag` on this one. */
export interface PollSource {
  readonly flag: number;
  /** True when the wait is over. Otherwise the other thread raises the flag at its next change. */
  check(): boolean;
}

/** A poll source that needs no flag while it is polled. */
export interface WarmPollSource extends PollSource {
  isReady(): boolean;
  /** Ends the wait. */
  resume(): void;
}

const FLAGS = 32;
export const flagOf = (actor: number): number => 1 << (actor % FLAGS);

const RECORDS_A_POLL = 256;
/** Mailboxes that were just emptied are polled, which spares their senders the wake-up. */
const MAX_WARM = 4;
/** Long enough to cover another thread's wake-up, so that two threads can fall into step. */
const SPIN_MS = 0.1;
/** A spin that finds nothing doubles the number that are skipped, up to this. */
const MAX_SPINS_SKIPPED = 64;

/** Feeds a thread's scheduler with what other threads send, and parks it when they send nothing. */
export class Poller implements WorkSource {
  private readonly port: Port;
  private readonly scheduler: Scheduler;
  private readonly receiver: Receiver;
  private readonly pendingFlushes: PendingFlush[] = [];
  private readonly warm: WarmPollSource[] = [];
  private readonly pollSources: Set<PollSource>[] = Array.from({ length: FLAGS }, () => new Set());
  /** Since the last nap, something has come from another thread or been asked of one. */
  private inConversation = false;
  private readonly values: Serializer;
  private readonly batchDelay = new BatchDelay();
  private turnsAtSeek = 0;
  private writtenAtSeek = 0;
  /** Records taken in beyond what the scheduler had asked for. */
  private surplus = 0;
  /** The last poll stopped at its limit, so the batch is not over. */
  private isBehind = false;
  private spinsToSkip = 0;
  private skippedLast = 0;

  constructor(port: Port, scheduler: Scheduler, receiver: Receiver, values: Serializer) {
    this.values = values;
    this.port = port;
    this.scheduler = scheduler;
    this.receiver = receiver;
  }

  /** Until this is called, the scheduler pays nothing for other threads. */
  start(): void {
    if (this.scheduler.workSource === this) return;
    this.scheduler.workSource = this;
    this.port.onWork = () => this.scheduler.expectWork();
    this.scheduler.expectWork();
  }

  stop(): void {
    this.scheduler.workSource = undefined;
    this.port.close();
  }

  /** An answer or room is expected from another thread, so it may pay to spin for it. */
  expectAnswer(): void {
    this.inConversation = true;
    this.scheduler.expectWork();
  }

  scheduleFlush(pending: PendingFlush): void {
    pending.isListed = true;
    this.pendingFlushes.push(pending);
    this.scheduler.expectWork();
  }

  post(pollSource: PollSource): void {
    this.pollSourcesFor(pollSource).add(pollSource);
  }

  keepWarm(pollSource: WarmPollSource): void {
    if (this.warm.push(pollSource) > MAX_WARM) this.cool(this.warm.shift() as WarmPollSource);
  }

  dismiss(pollSource: PollSource): void {
    this.pollSourcesFor(pollSource).delete(pollSource);
    const index = this.warm.indexOf(pollSource as WarmPollSource);
    if (index >= 0) this.warm.splice(index, 1);
  }

  poll(): boolean {
    return this.takeIn(RECORDS_A_POLL);
  }

  topUp(turns: number): void {
    // Spilled records arrive many at a time, so the last call may have taken too many.
    this.takeIn(turns - this.surplus);
  }

  private takeIn(wanted: number): boolean {
    const { port, warm } = this;
    this.flushPending();
    const taken = port.inbox.drain(this.receiver, wanted);
    this.surplus = Math.max(0, taken - wanted);
    this.isBehind = taken >= wanted;
    let found = taken > 0;
    if (port.flush()) found = true;
    const raised = port.takeRaised();
    if (raised !== 0) this.checkPollSources(raised);
    for (let index = warm.length - 1; index >= 0; index--) {
      if (!warm[index].isReady()) continue;
      warm[index].resume();
      warm[index] = warm[warm.length - 1];
      warm.pop();
      found = true;
    }
    if (!found && raised === 0) return false;
    this.inConversation = true;
    return true;
  }

  seek(): boolean {
    this.port.unpark();
    this.letBatchGather();
    if (this.poll() || (this.spin() && this.poll())) return true;
    this.inConversation = false;
    for (let pollSource = this.warm.pop(); pollSource !== undefined; pollSource = this.warm.pop()) {
      this.cool(pollSource);
    }
    return !this.scheduler.isIdle || this.pendingFlushes.length > 0 || !this.port.park();
  }

  private letBatchGather(): void {
    if (this.isBehind) return;
    const batch = this.scheduler.turns - this.turnsAtSeek;
    const hasAnswered = this.values.written !== this.writtenAtSeek;
    this.turnsAtSeek += batch;
    this.writtenAtSeek = this.values.written;
    if (!this.inConversation) return;
    this.flushPending();
    this.batchDelay.after(batch, hasAnswered);
  }

  private flushPending(): void {
    for (
      let pending = this.pendingFlushes.pop();
      pending !== undefined;
      pending = this.pendingFlushes.pop()
    ) {
      pending.isListed = false;
      pending.flush();
    }
  }

  private spin(): boolean {
    if (!this.inConversation || !this.port.hasFreeCore()) return false;
    if (this.spinsToSkip > 0) {
      this.spinsToSkip--;
      return false;
    }
    const until = monotonicNow() + SPIN_MS;
    do {
      for (let look = 0; look < 16; look++) {
        if (!this.hasMail()) continue;
        this.skippedLast = 0;
        return true;
      }
    } while (monotonicNow() < until);
    this.spinsToSkip = this.skippedLast;
    this.skippedLast = Math.min(2 * this.skippedLast + 1, MAX_SPINS_SKIPPED);
    return false;
  }

  /** Whether anything waits in shared memory for this thread. */
  hasMail(): boolean {
    const { warm } = this;
    for (let index = 0; index < warm.length; index++) if (warm[index].isReady()) return true;
    return this.port.hasWork();
  }

  private cool(pollSource: WarmPollSource): void {
    if (!pollSource.check()) this.post(pollSource);
  }

  private checkPollSources(raised: number): void {
    for (let index = 0; index < FLAGS; index++) {
      if ((raised & (1 << index)) === 0) continue;
      const pollSources = this.pollSources[index];
      for (const pollSource of pollSources) if (pollSource.check()) pollSources.delete(pollSource);
    }
  }

  private pollSourcesFor({ flag }: PollSource): Set<PollSource> {
    return this.pollSources[31 - Math.clz32(flag)];
  }
}
