import { monotonicNow } from '../../mailboxes/timers.ts';
import type { Receiver } from '../../transports/threads/inbox.ts';
import type { Port } from '../../transports/threads/port.ts';
import type { Feed, Scheduler } from '../actor/scheduler.ts';
import type { Values } from '../messaging/serializer.ts';
import { Gatherer } from './batch-delay.ts';

/** Something that other threads must be told, which is cheaper told once for many messages. */
export interface Debt {
  isListed: boolean;
  settle(): void;
}

/** Waits for another thread to change shared memory, and then to raise `flag` on this one. */
export interface Lookout {
  readonly flag: number;
  /** True when the wait is over. Otherwise the other thread raises the flag at its next change. */
  check(): boolean;
}

/** A lookout that needs no flag while it is polled. */
export interface WarmLookout extends Lookout {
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
export class Pump implements Feed {
  private readonly port: Port;
  private readonly scheduler: Scheduler;
  private readonly receiver: Receiver;
  private readonly debts: Debt[] = [];
  private readonly warm: WarmLookout[] = [];
  private readonly lookouts: Set<Lookout>[] = Array.from({ length: FLAGS }, () => new Set());
  /** Since the last nap, something has come from another thread or been asked of one. */
  private inConversation = false;
  private readonly values: Values;
  private readonly gatherer = new Gatherer();
  private turnsAtSeek = 0;
  private writtenAtSeek = 0;
  /** Records taken in beyond what the scheduler had asked for. */
  private surplus = 0;
  /** The last poll stopped at its limit, so the batch is not over. */
  private isBehind = false;
  private spinsToSkip = 0;
  private skippedLast = 0;

  constructor(port: Port, scheduler: Scheduler, receiver: Receiver, values: Values) {
    this.values = values;
    this.port = port;
    this.scheduler = scheduler;
    this.receiver = receiver;
  }

  /** Until this is called, the scheduler pays nothing for other threads. */
  start(): void {
    if (this.scheduler.feed === this) return;
    this.scheduler.feed = this;
    this.port.onWork = () => this.scheduler.expectWork();
    this.scheduler.expectWork();
  }

  stop(): void {
    this.scheduler.feed = undefined;
    this.port.close();
  }

  /** An answer or room is expected from another thread, so it may pay to spin for it. */
  expectAnswer(): void {
    this.inConversation = true;
    this.scheduler.expectWork();
  }

  owe(debt: Debt): void {
    debt.isListed = true;
    this.debts.push(debt);
    this.scheduler.expectWork();
  }

  post(lookout: Lookout): void {
    this.lookoutsFor(lookout).add(lookout);
  }

  keepWarm(lookout: WarmLookout): void {
    if (this.warm.push(lookout) > MAX_WARM) this.cool(this.warm.shift() as WarmLookout);
  }

  dismiss(lookout: Lookout): void {
    this.lookoutsFor(lookout).delete(lookout);
    const index = this.warm.indexOf(lookout as WarmLookout);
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
    this.settleDebts();
    const taken = port.inbox.drain(this.receiver, wanted);
    this.surplus = Math.max(0, taken - wanted);
    this.isBehind = taken >= wanted;
    let found = taken > 0;
    if (port.flush()) found = true;
    const raised = port.takeRaised();
    if (raised !== 0) this.checkLookouts(raised);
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
    for (let lookout = this.warm.pop(); lookout !== undefined; lookout = this.warm.pop()) {
      this.cool(lookout);
    }
    return !this.scheduler.isIdle || this.debts.length > 0 || !this.port.park();
  }

  private letBatchGather(): void {
    if (this.isBehind) return;
    const batch = this.scheduler.turns - this.turnsAtSeek;
    const hasAnswered = this.values.written !== this.writtenAtSeek;
    this.turnsAtSeek += batch;
    this.writtenAtSeek = this.values.written;
    if (!this.inConversation) return;
    this.settleDebts();
    this.gatherer.after(batch, hasAnswered);
  }

  private settleDebts(): void {
    for (let debt = this.debts.pop(); debt !== undefined; debt = this.debts.pop()) {
      debt.isListed = false;
      debt.settle();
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

  private cool(lookout: WarmLookout): void {
    if (!lookout.check()) this.post(lookout);
  }

  private checkLookouts(raised: number): void {
    for (let index = 0; index < FLAGS; index++) {
      if ((raised & (1 << index)) === 0) continue;
      const lookouts = this.lookouts[index];
      for (const lookout of lookouts) if (lookout.check()) lookouts.delete(lookout);
    }
  }

  private lookoutsFor({ flag }: Lookout): Set<Lookout> {
    return this.lookouts[31 - Math.clz32(flag)];
  }
}
