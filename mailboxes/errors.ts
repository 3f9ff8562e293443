/** The stable codes of {@link PostlaneError}. docs/errors.md says what to do about each. */
export type ErrorCode =
  | 'ABORTED'
  | 'ACTOR_STOPPED'
  | 'ASK_TIMEOUT'
  | 'BAD_DEFINITION'
  | 'BAD_OPTION'
  | 'DEADLOCK'
  | 'DEFINITION_MISSING'
  | 'FAN_OUT_FAILED'
  | 'HANDSHAKE_REFUSED'
  | 'ID_CONFLICT'
  | 'ID_UNSUPPORTED'
  | 'LISTEN_FAILED'
  | 'MAILBOX_FULL'
  | 'MALFORMED_DATA'
  | 'MESSAGE_TOO_LARGE'
  | 'MIGRATION_MISSING'
  | 'NAME_TAKEN'
  | 'NOT_ALLOWED'
  | 'NOT_SERIALIZABLE'
  | 'OUTCOME_EXPIRED'
  | 'POISON_MESSAGE'
  | 'PROBE_FAILED'
  | 'PROTOCOL_ERROR'
  | 'SCATTER_FAILED'
  | 'SEND_TIMEOUT'
  | 'SEQUENCE_GAP'
  | 'SOURCE_OVERFLOW'
  | 'STASH_FULL'
  | 'STOP_TIMEOUT'
  | 'STORE_CORRUPT'
  | 'STORE_FAILED'
  | 'STORE_FENCED'
  | 'STORE_FORMAT'
  | 'STORE_LOCKED'
  | 'SYSTEM_STOPPED'
  | 'UNKNOWN_MESSAGE'
  | 'UNREACHABLE'
  | 'WORKER_DIED';

/** What is known of a message whose call failed: it never left, or it may have been handled. */
export type Delivery = 'not-sent' | 'unknown';

/** Names a class, and has `instanceof` accept the instances of its like in another copy of postlane. */
function identify(kind: { readonly prototype: Error }, name: string): void {
  const brand = Symbol.for(`postlane.${name}`);
  Object.defineProperties(kind.prototype, {
    name: { value: name, writable: true, enumerable: true, configurable: true },
    [brand]: { value: true },
  });
  function hasInstance(this: unknown, value: unknown): boolean {
    // A subclass inherits this method, but not the meaning of the brand.
    if (this !== kind) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === 'object' && value !== null && brand in value;
  }
  Object.defineProperty(kind, Symbol.hasInstance, { value: hasInstance });
}

/** Every error the runtime raises. Its text names the cause and the way out. */
export class PostlaneError extends Error {
  readonly code: ErrorCode;
  /** Set when the error ends a `tell`, `send` or `ask`. */
  declare readonly delivery?: Delivery;

  constructor(
    code: ErrorCode,
    message: string,
    options?: { readonly cause?: unknown; readonly delivery?: Delivery | undefined },
  ) {
    super(message, options);
    this.code = code;
    if (options?.delivery) this.delivery = options.delivery;
  }
}
identify(PostlaneError, 'PostlaneError');

/** The mailbox has no room for this message now. Nothing was enqueued. */
export class MailboxFullError extends PostlaneError {
  constructor(message: string) {
    super('MAILBOX_FULL', message, { delivery: 'not-sent' });
  }
}
identify(MailboxFullError, 'MailboxFullError');

/** An input of `fanOut` failed for good and ended the run. `cause` is its last error. */
export class FanOutError extends PostlaneError {
  readonly input: unknown;
  /** The input's place in the source, counted from 0. */
  readonly position: number;

  constructor(
    message: string,
    options: { readonly input: unknown; readonly position: number; readonly cause?: unknown },
  ) {
    super('FAN_OUT_FAILED', message, options);
    this.input = options.input;
    this.position = options.position;
  }
}
identify(FanOutError, 'FanOutError');
