import { memoryOf } from '../../mailboxes/memory.ts';
import { queueMicrotask } from '../../mailboxes/timers.ts';
import type { Association } from './association.ts';
import type { SessionEnd } from './outbound-session.ts';
import { RecordBuffer } from './record-buffer.ts';
import { messageOf, type Wire } from './wire-format.ts';

/** A node's wire to itself, for the actors that only its main thread can find. */
export class Loopback extends RecordBuffer implements Wire {
  /** Credits alone limit it: it is emptied before any more can arrive. */
  readonly hasRoom = true;
  session: Association | undefined = undefined;
  private readonly records: Uint8Array[] = [];

  publish(length: number): void {
    if (this.records.push(new Uint8Array(this.written(length))) === 1) queueMicrotask(this.deliver);
  }

  reject(reason: string): void {
    this.end({ reason: 'malformed', detail: reason, delivery: 'unknown', unacknowledged: 0 });
  }

  end(sessionEnd: SessionEnd): void {
    const { session } = this;
    this.session = undefined;
    session?.down(sessionEnd);
  }

  private readonly deliver = (): void => {
    try {
      for (const bytes of this.records.splice(0)) {
        this.session?.receive(memoryOf(bytes), 0, bytes.length);
      }
    } catch (error) {
      this.reject(messageOf(error));
    }
  };
}
