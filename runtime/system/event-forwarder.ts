import type { Logger } from 'pino';
import type { SystemEvent } from '../actor/events.ts';
import type { LogRecord, LogSettings } from '../logging/protocol.ts';
import { takeSnapshot } from '../logging/snapshot.ts';
import { createWorkerLogger } from '../logging/worker-logger.ts';
import { service } from '../threads/rpc.ts';
import { TelemetrySender } from '../threads/telemetry-sender.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';

export const LOG = service<LogRecord>('log');
/** `logged` is a snapshot of its error, which keeps more for the log than the event's copy does. */
export const EVENT = service<{ event: SystemEvent; logged?: Uint8Array }>('event');

/** With this much waiting for the main thread, lines and events are counted instead of queued. */
const MAX_BACKLOG_BYTES = 16 * 2 ** 20;
/** A larger one could make its event too large to send. */
const MAX_SNAPSHOT_BYTES = 2 ** 19;
const DROPPED = 'A worker dropped log lines and events while the main thread was busy';

/** Passes a worker's log lines and events to the main thread. */
export class EventForwarder {
  private readonly settings: LogSettings;
  private pino: Logger | undefined = undefined;
  private runtime!: ThreadRuntime;
  private sender!: TelemetrySender;

  constructor(settings: LogSettings) {
    this.settings = settings;
  }

  /** Made on first use. */
  readonly logger = (): Logger => {
    this.pino ??= createWorkerLogger(this.settings, (record) =>
      this.sender.send(LOG, { ...record, tag: this.runtime.env.tracer?.addHeaders('') ?? '' }),
    );
    return this.pino;
  };

  connect(runtime: ThreadRuntime): void {
    this.runtime = runtime;
    this.sender = new TelemetrySender(runtime, MAX_BACKLOG_BYTES, DROPPED);
  }

  readonly report = (event: SystemEvent): void => {
    const { sender } = this;
    const { serializer } = this.runtime;
    if ('error' in event) {
      const logged = this.snapshotOf(event.error);
      sender.send(EVENT, { event: { ...event, error: serializer.portable(event.error) }, logged });
    } else if (event.type === 'dead-letter' && !serializer.canCopy(event.payload)) {
      sender.send(EVENT, { event: { ...event, payload: undefined } });
    } else sender.send(EVENT, { event });
  };

  private snapshotOf(err: unknown): Uint8Array | undefined {
    const { threshold, serialized } = this.settings;
    if (threshold[0] === Infinity) return undefined;
    try {
      const snapshot = takeSnapshot([{ err }], serialized);
      return snapshot.length > MAX_SNAPSHOT_BYTES ? undefined : snapshot;
    } catch {
      // It is too deep.
      return undefined;
    }
  }
}
