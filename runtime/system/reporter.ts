import { inspect } from 'node:util';
import { type Level, type Logger, pino } from 'pino';
import type { Observable } from 'rxjs';
import { Subject } from 'rxjs/internal/Subject';
import type { SystemEvent } from '../actor/events.ts';
import { untagged } from '../actor/trace-tag.ts';
import type { Services } from '../placement/services.ts';
import { EVENT, LOG } from './worker-reporter.ts';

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

export function createLogger(option: Logger | false | undefined): Logger {
  if (option) return option;
  if (option === false) return pino({ level: 'silent' }, { write() {} });
  return pino({ name: 'postlane', level: 'warn' }, process.stderr);
}

/** On the main thread: logs every thread's events, and emits them. */
export class Reporter {
  readonly events: Observable<SystemEvent>;
  /** How many events of each type there have been. */
  readonly counts = new Map<SystemEvent['type'], number>();
  private readonly logger: Logger;
  private readonly subject = new Subject<SystemEvent>();
  private warnings = 0;
  private warningsSince = -Infinity;

  constructor(logger: Logger) {
    this.logger = logger;
    this.events = this.subject.asObservable();
  }

  listenToWorkers(services: Services): void {
    // A worker has already turned its errors into plain data.
    const relay = this.logger.child({}, { serializers: { err: (error: unknown) => error } });
    services.provide(EVENT, this.report);
    services.provide(LOG, (line, from) => {
      const { level, msg, ...fields } = JSON.parse(line);
      relay[pino.levels.labels[level] as Level]({ ...fields, worker: from - 1 }, msg);
    });
  }

  readonly report = (given: SystemEvent): void => {
    const event = 'name' in given ? { ...given, name: untagged(given.name) } : given;
    this.counts.set(event.type, (this.counts.get(event.type) ?? 0) + 1);
    // Subscribers are users' code, which must not run in the middle of the runtime's work.
    if (this.subject.observed) queueMicrotask(() => this.subject.next(event));
    this.log(event);
  };

  close(): void {
    queueMicrotask(() => this.subject.complete());
  }

  private log(event: SystemEvent): void {
    const level = this.levelOf(event);
    if (!this.logger.isLevelEnabled(level)) return;
    // Payloads stay out of the log: they may be large, or secret.
    const { type, address, name, error, payload: _, ...fields } = event as Record<string, unknown>;
    const line = { event: type, actor: address, message: name, ...fields };
    // pino throws on an error that is frozen or has a throwing getter. Logging must never fail.
    for (const describe of [() => error, () => inspect(error), () => undefined]) {
      try {
        this.logger[level]({ ...line, err: describe() }, LOG_LINES[event.type][1]);
        return;
      } catch {}
    }
  }

  private levelOf(event: SystemEvent): Level {
    if (event.type === 'dead-letter' && !this.mayWarn()) return 'debug';
    if (event.type === 'peer-down' && event.reason === 'left') return 'info';
    return LOG_LINES[event.type][0];
  }

  private mayWarn(): boolean {
    const now = performance.now();
    if (now - this.warningsSince >= MINUTE_MS) {
      this.warningsSince = now;
      this.warnings = 0;
    }
    return ++this.warnings <= DEAD_LETTER_WARNINGS;
  }
}
