import { tailOf } from '../../../mailboxes/wait-free/open.ts';
import type { SharedMailbox } from './format.ts';

/** V8 starts a full collection when this much memory outside its heap has been allocated. */
const PRESSURE_BYTES = 72 * 2 ** 20;
/** What even an unused mailbox commits. */
const OVERHEAD_BYTES = 32 * 2 ** 10;

/**
 * Shared memory is freed only when every thread has collected its handle to it, but puts no
 * pressure on any collector, so a quiet thread would hold stopped actors' mailboxes for ever.
 */
export class GcPressure {
  private bytes = 0;

  /** This thread has let go of `mailbox`. */
  dropped({ queue }: SharedMailbox): void {
    this.bytes += OVERHEAD_BYTES;
    for (let rank = 0; rank < queue.producers; rank++) {
      this.bytes += Math.min(tailOf(queue, rank) >>> 0, queue.laneBytes);
    }
    if (this.bytes < PRESSURE_BYTES) return;
    this.bytes = 0;
    // Never touched, so it commits nothing. It only stands in for what V8 does not count.
    Buffer.allocUnsafeSlow(PRESSURE_BYTES);
  }
}
