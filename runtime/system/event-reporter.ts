import type { Level } from 'pino';
import type { Observable } from 'rxjs';
import { monotonicNow } from '../../mailboxes/timers.ts';
import { inEmptyContext } from '../actor/empty-context.ts';
import type { SystemEvent } from '../actor/events.ts';
import { LogRelay } from '../logging/relay.ts';
import { restoreSnapshot } from '../logging/snapshot.ts';
import type { SystemLog } from '../logging/system-log.ts';
import { bareName } from '../messaging/headers.ts';
import type { ThreadRpc } from '../threads/rpc.ts';
import { EVENT, LOG } from './event-forwarder.ts';
import { EventStream } from './event-stream.ts';

/** A stopped actor can leave 100,000 dead letters. Past this many a minute they log at `debug`. */
const DEAD_LETTER_WARNINGS = 10;
const MINUTE_MS = 60_000;

const LOG_LINES: Record<SystemEvent['type'], [Level, string]> = {
  'dead-letter': ['warn', 'A message was not delivered'],
  error: ['error', 'An actor threw'],
  restart: ['warn', 'An actor is restarting'],
  'actor-failed': ['error', 'An actor has failed and stopped'],
  'store-failed': ['error', 'The store has failed, and recoverable actors have stopped'],
  'worker-started': ['debug', 'A worker has started'],
  'worker-died': ['error', 'A worker has died'],
  'peer-up': ['info', 'A node has joined'],
  'peer-down': ['warn', 'A node has gone'],
  unconfirmed: ['warn', 'Messages to another node may not have been handled'],
  'sender-skipped': ['warn', 'A distributed mailbox is passing over a silent sender'],
  'sender-resumed': ['info', 'A distributed mailbox has taken a sender up again'],
  'sender-lost': ['warn', 'A distributed mailbox has lost a sender'],
  'replica-skipped': ['warn', 'A distributed mailbox is passing over a silent replica'],
  'replica-resumed': ['info', 'A distributed mailbox has taken a replica up again'],
  gap: ['info', 'A distributed mailbox has missed messages'],
};

/** On the main thread: logs every thread's events, and emits them. */
export class EventReporter {
  readonly relay: LogRelay;
  /** How many events of each type there have been. */
  readonly counts = new Map<SystemEvent['type'], number>();
  private readonly systemLog: SystemLog;
  private readonly stream = new EventStream<SystemEvent>((err) =>
    this.systemLog.logger().error({ err }, 'A subscriber of system.events threw'),
  );
  private warnings = 0;
  private warningsSince = -Infinity;

  constructor(log: SystemLog) {
    this.systemLog = log;
    this.relay = new LogRelay(log.logger);
  }

  get events(): Observable<SystemEvent> {
    return this.stream.observable;
  }

  listenToWorkers(services: ThreadRpc): void {
    services.provide(EVENT, ({ event, logged }) => this.report(event, logged));
    services.provide(LOG, (record, from) => inEmptyContext(() => this.relay.write(record, from)));
  }

  readonly report = (given: SystemEvent, logged?: Uint8Array): void => {
    const event = 'name' in given ? { ...given, name: bareName(given.name) } : given;
    this.counts.set(event.type, (this.counts.get(event.type) ?? 0) + 1);
    // Whoever is running may have nothing to do with it, and a logger's mixin would name them.
    inEmptyContext(() => {
      this.stream.emit(event);
      this.log(event, logged);
    });
  };

  close(): void {
    this.stream.complete();
    this.systemLog.close();
  }

  private log(event: SystemEvent, logged: Uint8Array | undefined): void {
    const level = this.levelOf(event);
    if (!this.systemLog.isEnabled(level)) return;
    // Payloads stay out of the log: they may be large, or secret.
    const { type, address, name, error, payload: _, ...fields } = event as Record<string, unknown>;
    const [cause] = logged ? (restoreSnapshot(logged) as object[]) : [{ err: error }];
    const line = { event: type, actor: address, message: name, ...fields, ...cause };
    this.systemLog.logger()[level](line, LOG_LINES[event.type][1]);
  }

  private levelOf(event: SystemEvent): Level {
    if (event.type === 'dead-letter' && !this.mayWarn()) return 'debug';
    if (event.type === 'peer-down' && event.reason === 'left') return 'info';
    return LOG_LINES[event.type][0];
  }

  private mayWarn(): boolean {
    const now = monotonicNow();
    if (now - this.warningsSince >= MINUTE_MS) {
      this.warningsSince = now;
      this.warnings = 0;
    }
    return ++this.warnings <= DEAD_LETTER_WARNINGS;
  }
}
