/** The names of the messages in protocol `P`. */
export type NameOf<P> = keyof P & string;

type ParametersOf<H> = H extends (...parameters: infer A) => unknown ? A : never;

/** What message `K` of protocol `P` carries: `undefined` when its handler takes nothing. */
export type PayloadOf<P, K extends keyof P> =
  ParametersOf<P[K]> extends [] ? undefined : ParametersOf<P[K]>[0];

/** What an `ask` of message `K` resolves to. */
export type ReplyOf<P, K extends keyof P> = [P[K]] extends [(...parameters: never[]) => infer R]
  ? Awaited<R>
  : unknown;

/** The arguments after a message's name: its payload, optional if the handler's is, then `Rest`. */
export type MessageArguments<P, K extends keyof P, Rest extends unknown[] = []> =
  [] extends ParametersOf<P[K]>
    ? [payload?: PayloadOf<P, K>, ...Rest]
    : [payload: PayloadOf<P, K>, ...Rest];

/** Names one message to a recoverable actor, so that sending it again changes nothing. */
export type MessageId = string | { readonly sender: string; readonly seq: number };

/** Options of `send` and `ask`. */
export interface CallOptions {
  /** Recoverable actors only: a message with this id takes effect once, however often it is sent. */
  readonly id?: MessageId | undefined;
  /** Gives up waiting. A message that is already enqueued stays there. */
  readonly signal?: AbortSignal | undefined;
  /** Includes the wait for room. Default: 30,000 for `ask`, no limit for `send`. */
  readonly timeoutMs?: number | undefined;
}

/** What became of a message sent with an id. */
export type Outcome =
  | {
      readonly status: 'absent';
      /** Absence is certain from this time on, in milliseconds since the epoch. */
      readonly since: number;
    }
  | { readonly status: 'queued' }
  | { readonly status: 'done'; readonly reply: unknown }
  | { readonly status: 'failed'; readonly error: unknown }
  | { readonly status: 'expired' };

/** Why an actor is gone. */
export type EndReason = 'stopped' | 'failed' | 'unreachable';

declare const protocol: unique symbol;

/**
 * A handle to an actor that understands protocol `P`, wherever it runs. It travels in messages and
 * outlives restarts. A ref to an actor with more messages fits where fewer are needed.
 */
export interface ActorRef<P = unknown> {
  /** Carries the protocol for the type checker. It has no value. */
  readonly [protocol]?: P;
  /** Names the actor in logs and events. The same across restarts. */
  readonly address: string;
  /** Enqueues a message and returns. Throws `MailboxFullError` when there is no room. */
  tell<K extends NameOf<P>>(name: K, ...payload: MessageArguments<P, K>): void;
  /** Waits for room, and resolves once the mailbox has the message. */
  send<K extends NameOf<P>>(
    name: K,
    ...rest: MessageArguments<P, K, [options?: CallOptions]>
  ): Promise<void>;
  /** Waits for room, then for the handler's reply or error. */
  ask<K extends NameOf<P>>(
    name: K,
    ...rest: MessageArguments<P, K, [options?: CallOptions]>
  ): Promise<ReplyOf<P, K>>;
  /** Recoverable actors: what became of the message with this id. */
  outcome(id: MessageId): Promise<Outcome>;
  /**
   * Handles what is queued, stops the children, then stops. After `timeoutMs` (default 30,000) the
   * actor is ended where it stands and this rejects with `STOP_TIMEOUT`.
   */
  stop(options?: { readonly timeoutMs?: number | undefined }): Promise<void>;
  /** Recoverable actors: stops the actor and erases what is stored for it. */
  delete(): Promise<void>;
}
