import { EventEmitter } from 'node:events';
import type { Level, Logger } from 'pino';
import { guardLogger } from './guard.ts';
import { createPino, STANDARD_LEVELS, settingOf } from './pino.ts';
import type { LogSettings } from './protocol.ts';
import { shareLevel } from './shared-level.ts';
import { stderrLogger } from './stderr.ts';

/** On the main thread: the logger that `createSystem`'s option stands for. */
export class SystemLog {
  private readonly option: Logger | false | undefined;
  private readonly threshold = new Float64Array(new SharedArrayBuffer(8));
  private guarded: Logger | undefined = undefined;
  private unshare: (() => void) | undefined = undefined;

  constructor(option: Logger | false | undefined) {
    this.option = option;
    this.threshold[0] = option === false ? Infinity : STANDARD_LEVELS.warn;
    const destination = option && settingOf(option, 'stream');
    if (!(destination instanceof EventEmitter)) return;
    // It stays after shutdown, when the last lines may yet fail.
    if (!destination.listeners('error').includes(warnOnce)) destination.on('error', warnOnce);
  }

  /** Made on first use. Its methods never throw. */
  readonly logger = (): Logger => {
    const { option } = this;
    try {
      this.guarded ??= guardLogger(
        option === false
          ? createPino({ level: 'silent' }, { write() {} })
          : (option ?? stderrLogger('warn')),
      );
      return this.guarded;
    } catch {
      return consoleLogger((level) => this.isEnabled(level));
    }
  };

  isEnabled(level: Level): boolean {
    const { option } = this;
    return option ? option.isLevelEnabled(level) : STANDARD_LEVELS[level] >= this.threshold[0];
  }

  /** For a worker that is starting. */
  readonly settings = (): LogSettings => {
    const { option, threshold } = this;
    const defaults: LogSettings = {
      threshold,
      levels: STANDARD_LEVELS,
      isDescending: false,
      bindings: option === undefined ? { name: 'postlane' } : {},
      serialized: [],
      messageKey: 'msg',
      errorKey: 'err',
      msgPrefix: undefined,
    };
    if (!option) return defaults;
    if (typeof option.bindings !== 'function') {
      // It only resembles pino's, so it is sent every line.
      threshold[0] = STANDARD_LEVELS.trace;
      return defaults;
    }
    this.unshare ??= shareLevel(option, threshold);
    return {
      ...defaults,
      levels: { ...option.levels.values },
      // Its number is Infinity.
      isDescending: !option.isLevelEnabled('silent'),
      bindings: option.bindings(),
      serialized: Object.keys(settingOf(option, 'serializers') ?? {}),
      messageKey: settingOf(option, 'messageKey') ?? defaults.messageKey,
      errorKey: settingOf(option, 'errorKey') ?? defaults.errorKey,
      msgPrefix: option.msgPrefix,
    };
  };

  close(): void {
    this.unshare?.();
  }
}

const failed = new WeakSet<EventEmitter>();

/** A stream's error ends the process unless somebody listens. */
function warnOnce(this: EventEmitter, error: Error): void {
  if (failed.has(this) || this.listenerCount('error') > 1) return;
  failed.add(this);
  // A warning goes to standard error.
  if (this !== process.stderr) process.emitWarning(`The log cannot be written: ${error?.message}`);
}

/** Serves while pino cannot be loaded, as when the process has run out of file descriptors. */
function consoleLogger(isEnabled: (level: Level) => boolean): Logger {
  const methods = (Object.keys(STANDARD_LEVELS) as Level[]).map((level) => [
    level,
    isEnabled(level) ? console.error : () => {},
  ]);
  const logger = { ...Object.fromEntries(methods), isLevelEnabled: isEnabled, child: () => logger };
  return logger;
}
