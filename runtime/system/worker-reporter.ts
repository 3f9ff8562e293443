import { createRequire } from 'node:module';
import type { Logger } from 'pino';
import type { SystemEvent } from '../actor/events.ts';
import { type Service, service } from '../placement/services.ts';
import type { Site } from '../placement/site.ts';

/** One line of JSON from a worker's logger. */
export const LOG = service<string>('log');
export const EVENT = service<SystemEvent>('event');

/** With this much waiting for the main thread, lines and events are counted instead of queued. */
const MAX_BACKLOG_BYTES = 16 * 2 ** 20;

/** Passes a worker's log lines and events to the main thread. */
export class WorkerReporter {
  private readonly level: string;
  private pino: Logger | undefined = undefined;
  private site: Site | undefined = undefined;
  private dropped = 0;

  constructor(level: string) {
    this.level = level;
  }

  /** Made on first use, because loading pino is a quarter of a worker's start. */
  readonly logger = (): Logger => {
    if (this.pino) return this.pino;
    const { pino }: typeof import('pino') = createRequire(import.meta.url)('pino');
    // A level of the user's own is unknown here, so the main thread's logger does the filtering.
    const known = this.level === 'silent' || Object.hasOwn(pino.levels.values, this.level);
    const options = { level: known ? this.level : 'trace', base: undefined, timestamp: false };
    this.pino = pino(options, { write: (line) => this.send(LOG, line) });
    return this.pino;
  };

  connect(site: Site): void {
    this.site = site;
  }

  readonly report = (event: SystemEvent): void => {
    const { values } = this.site as Site;
    if ('error' in event) this.send(EVENT, { ...event, error: values.portable(event.error) });
    else if (event.type === 'dead-letter' && !values.canCopy(event.payload)) {
      this.send(EVENT, { ...event, payload: undefined });
    } else this.send(EVENT, event);
  };

  private send<A>(kind: Service<A>, argument: A): void {
    const { services, port } = this.site as Site;
    if (port.outletTo(0).spilledBytes > MAX_BACKLOG_BYTES) {
      this.dropped++;
      return;
    }
    services.notify(0, kind, argument);
    const { dropped } = this;
    this.dropped = 0;
    if (dropped > 0)
      this.logger().warn(
        { dropped },
        'A worker dropped log lines and events while the main thread was busy',
      );
  }
}
