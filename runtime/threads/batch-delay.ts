import { monotonicNow } from '../../mailboxes/timers.ts';

const SMALL_BATCH = 64;
const PAUSE_MS = 0.005;
const NAP_MS = 0.1;
/** A nap has paid if this many messages came meanwhile, and it was not much longer than asked. */
const WORTH_A_NAP = 128;
const TOO_LONG_MS = 1;
/** A batch this large is a backlog, which is not helped by waiting. */
const BACKLOG = 2048;
const MIN_STREAK = 16;
const MAX_STREAK = 4096;

const neverChanged = new Int32Array(new SharedArrayBuffer(4));

/**
 * Holds a reader back so that its batches grow. One that outruns its sender takes the lane's cache
 * lines away for every few messages, and competes for a core that the two may share.
 */
export class BatchDelay {
  /** Small batches in a row to which this thread said nothing. */
  private streak = 0;
  private streakNeeded = MIN_STREAK;
  /** How long the last wait took, if it was a nap. */
  private nappedMs = 0;

  /** Waits as suits the batch just handled. One message at a time is a conversation, and never waits. */
  after(batch: number, hasAnswered: boolean): void {
    if (this.nappedMs > 0) {
      const hasPaid = batch >= WORTH_A_NAP && this.nappedMs < TOO_LONG_MS;
      this.nappedMs = 0;
      this.streakNeeded = hasPaid ? MIN_STREAK : Math.min(2 * this.streakNeeded, MAX_STREAK);
      this.streak = 0;
      if (hasPaid && !hasAnswered && batch < BACKLOG) this.nap();
    } else if (batch >= 2 && batch < SMALL_BATCH) {
      this.streak = hasAnswered ? 0 : this.streak + 1;
      if (this.streak >= this.streakNeeded) this.nap();
      else for (const until = monotonicNow() + PAUSE_MS; monotonicNow() < until; );
    }
  }

  /** Only for a one-way stream. It frees the core, and the sender need not wake it. */
  private nap(): void {
    const start = monotonicNow();
    Atomics.wait(neverChanged, 0, 0, NAP_MS);
    this.nappedMs = monotonicNow() - start;
  }
}
