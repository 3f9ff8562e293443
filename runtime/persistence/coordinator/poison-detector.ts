import { PostlaneError } from '../../../mailboxes/errors.ts';
import { DEFAULT_MAX_ATTEMPTS } from '../../actor/activation.ts';
import { quote } from '../../messaging/quote.ts';
import type { ActorEntry } from './actor-entry.ts';
import type { BatchTracker } from './batch-tracker.ts';
import type { DeliveryLoop } from './delivery-loop.ts';
import { later } from './dependencies.ts';
import { QUERY, type QueuedMessage } from './message-queue.ts';

/** A message is a suspect once it has been first in its queue through this many crashes. */
const CRASHES_TO_SUSPECT = 2;
/** Turns run ahead of the disk, so what ends a process may lie this far behind the stored front. */
const PROBATION_MESSAGES = 1024;
/** How long an isolated run waits for other turns to end, and then how long others wait for it. */
const PATIENCE_MS = 1_000;

interface IsolatedRun {
  readonly entry: ActorEntry;
  readonly message: QueuedMessage;
  phase: 'clearing' | 'marking' | 'running' | 'over';
  /** It is taking long, and actors that are not suspects carry on. */
  isLate: boolean;
  /** The actors that it asks, and those that they ask. */
  readonly callees: Set<string>;
  cancel: () => void;
}

/**
 * Finds the message that keeps killing its worker or process. Suspects run alone, one at a time,
 * each behind a stored mark, and only those runs count against a message.
 */
export class PoisonDetector {
  private readonly tracker: BatchTracker;
  private readonly delivery: DeliveryLoop;
  private current: IsolatedRun | undefined = undefined;
  private readonly bystanders = new Set<ActorEntry>();
  private readonly suspects = new Set<ActorEntry>();

  constructor(tracker: BatchTracker, delivery: DeliveryLoop) {
    this.tracker = tracker;
    this.delivery = delivery;
  }

  /** Whether a message may be delivered now. After false, the entry is advanced when that changes. */
  permits(entry: ActorEntry, message: QueuedMessage): boolean {
    const { current } = this;
    if (entry.isPaused) return false;
    if (entry.isRecovered && message.kind !== QUERY) {
      entry.isRecovered = false;
      entry.isPaused = true;
      this.countCrash(entry, message, PROBATION_MESSAGES);
      this.whenDurable(() => {
        entry.isPaused = false;
        this.delivery.advance(entry);
      });
      return false;
    }
    const isSuspect = entry.probation > 0 && message.kind !== QUERY;
    if (current === undefined) {
      if (isSuspect && entry.mail.out === 0) this.begin(entry, message);
      return !isSuspect;
    }
    if (current.entry === entry) return current.phase === 'running' && current.message === message;
    if (current.callees.has(entry.address) || (current.isLate && !isSuspect)) return true;
    (isSuspect ? this.suspects : this.bystanders).add(entry);
    return false;
  }

  /** `message` was first in its queue when its thread or process died. */
  countCrash(entry: ActorEntry, { stamp }: QueuedMessage, probation: number): void {
    const earlier =
      entry.crashMark?.stamp === stamp ? entry.crashMark : { crashes: 0, isolatedRuns: 0 };
    const crashes = earlier.crashes + 1;
    this.tracker.touch(entry);
    entry.setCrashMark({ stamp, crashes, isolatedRuns: earlier.isolatedRuns });
    if (crashes >= CRASHES_TO_SUSPECT) entry.probation = Math.max(entry.probation, probation);
  }

  /** A turn of `asker` is about to ask `address`, which must not wait for that turn. */
  allowCallee(asker: ActorEntry, address: string): void {
    const { current } = this;
    if (current?.entry === asker || current?.callees.has(asker.address))
      current.callees.add(address);
  }

  concluded(entry: ActorEntry, message: QueuedMessage): void {
    if (entry.crashMark !== undefined && entry.crashMark.stamp === message.stamp)
      entry.setCrashMark(undefined);
    if (entry.probation > 0) entry.probation = entry.mail.isEmpty ? 0 : entry.probation - 1;
    const { current } = this;
    if (current === undefined) return;
    if (current.message === message) this.end(current);
    else if (this.delivery.isQuiet()) this.mark(current);
  }

  /** The actor has left its thread. Unless the thread died, its isolated run does not count. */
  deactivated(entry: ActorEntry, hasDied: boolean): void {
    const { current } = this;
    if (current?.entry !== entry || current.phase === 'over') return;
    const { crashMark } = entry;
    if (crashMark && current.phase !== 'clearing' && !(hasDied && current.phase === 'running')) {
      entry.setCrashMark({ ...crashMark, isolatedRuns: crashMark.isolatedRuns - 1 });
    }
    this.end(current);
  }

  private begin(entry: ActorEntry, message: QueuedMessage): void {
    const isolatedRuns =
      entry.crashMark?.stamp === message.stamp ? entry.crashMark.isolatedRuns : 0;
    const isolatedRun: IsolatedRun = {
      entry,
      message,
      phase: 'clearing',
      isLate: false,
      callees: new Set(),
      cancel() {},
    };
    this.current = isolatedRun;
    if (isolatedRuns >= (entry.behavior?.supervise.maxAttempts ?? DEFAULT_MAX_ATTEMPTS)) {
      const text = `${quote(message.name)} was run alone ${isolatedRuns} times by ${quote(entry.address)}, and each time its worker or process died. Fix the handler, then send the message again.`;
      this.delivery.failPoison(entry, new PostlaneError('POISON_MESSAGE', text));
      return;
    }
    message.attempt = isolatedRuns + 1;
    if (this.delivery.isQuiet()) this.mark(isolatedRun);
    else isolatedRun.cancel = this.patiently(() => this.mark(isolatedRun));
  }

  private mark(isolatedRun: IsolatedRun): void {
    const { entry, message } = isolatedRun;
    if (isolatedRun.phase !== 'clearing') return;
    isolatedRun.cancel();
    isolatedRun.phase = 'marking';
    this.tracker.touch(entry);
    entry.setCrashMark({
      stamp: message.stamp,
      crashes: CRASHES_TO_SUSPECT,
      isolatedRuns: message.attempt,
    });
    this.whenDurable(() => {
      if (isolatedRun.phase !== 'marking') return;
      isolatedRun.phase = 'running';
      isolatedRun.cancel = this.patiently(() => {
        isolatedRun.isLate = true;
        this.releaseBystanders();
      });
      this.delivery.advance(entry);
    });
  }

  /** Nothing else runs until the end is durable, or a crash would count against this message. */
  private end(isolatedRun: IsolatedRun): void {
    isolatedRun.cancel();
    isolatedRun.phase = 'over';
    this.suspects.add(isolatedRun.entry);
    this.whenDurable(() => {
      this.current = undefined;
      this.releaseBystanders();
      for (const entry of this.suspects) {
        if (this.current !== undefined) break;
        this.suspects.delete(entry);
        this.delivery.advance(entry);
      }
    });
  }

  private releaseBystanders(): void {
    const bystanders = [...this.bystanders];
    this.bystanders.clear();
    for (const entry of bystanders) this.delivery.advance(entry);
  }

  private patiently(action: () => void): () => void {
    return later(this.tracker.context.deps.env.clock, PATIENCE_MS, action);
  }

  private whenDurable(action: () => void): void {
    this.tracker.context.writer.sync().then(action, () => {});
  }
}
