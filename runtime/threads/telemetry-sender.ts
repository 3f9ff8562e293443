import { setTimeout } from '../../mailboxes/timers.ts';
import type { Service } from './rpc.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

const REPORT_DELAY_MS = 100;

/** Sends a worker's logs or telemetry to the main thread, and drops them while that is far behind. */
export class TelemetrySender {
  private readonly runtime: ThreadRuntime;
  private readonly maxBacklogBytes: number;
  private readonly warning: string;
  private dropped = 0;

  /** `warning` is logged, with a count, once there is room again. */
  constructor(runtime: ThreadRuntime, maxBacklogBytes: number, warning: string) {
    this.runtime = runtime;
    this.maxBacklogBytes = maxBacklogBytes;
    this.warning = warning;
  }

  get isFull(): boolean {
    return this.runtime.port.writerTo(0).spilledBytes > this.maxBacklogBytes;
  }

  /** Never throws. `count` is how many items `argument` holds. */
  send<A>(service: Service<A, unknown>, argument: A, count = 1): void {
    if (this.isFull) {
      this.drop(count);
      return;
    }
    try {
      this.runtime.rpc.notify(0, service, argument);
      this.reportDrops();
    } catch {
      // It is too large.
      this.drop(count);
    }
  }

  drop(count: number): void {
    if (this.dropped === 0) this.reportLater();
    this.dropped += count;
  }

  private reportLater(): void {
    setTimeout(() => (this.isFull ? this.reportLater() : this.reportDrops()), REPORT_DELAY_MS);
  }

  private reportDrops(): void {
    const { dropped } = this;
    if (dropped === 0 || this.isFull) return;
    this.dropped = 0;
    this.runtime.env.hooks.logger.warn({ dropped }, this.warning);
  }
}
