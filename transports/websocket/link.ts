import type { Delivery } from '../../mailboxes/errors.ts';
import type { Memory } from '../../mailboxes/memory.ts';

/** Takes one record. Its bytes are never overwritten, but a view of them pins the whole frame. */
export type RecordVisitor = (memory: Memory, offset: number, length: number) => void;

/**
 * One session with a peer. Each record published is delivered once and in order, over however
 * many sockets, until the session ends. A link that has ended never comes back.
 */
export interface Link {
  /** The peer's name. */
  readonly peer: string;
  /** Which run of the peer answered. Set from `up` on, and fixed. */
  readonly incarnation: string | undefined;
  /** The address that the peer advertises, if it listens. Set from `up` on. */
  readonly url: string | undefined;
  readonly ended: boolean;
  /** True while a socket carries the session. */
  readonly connected: boolean;
  /** Bytes published and not yet acknowledged. */
  readonly bufferedBytes: number;
  /** False at the soft limit, and then `drain` follows. Writing on is allowed, to the hard limit. */
  readonly hasRoom: boolean;
  readonly maxRecordBytes: number;
  /** After `reserve`: where to write. It changes, so read it again after each `reserve`. */
  readonly memory: Memory;
  /** After `reserve`: the offset in `memory` up to which the record may be written. */
  readonly limit: number;
  /**
   * The offset at which to write the next record, with at least `minBytes` before `limit`; or -1
   * when the session has ended, or is about to because the hard limit is reached. Never calls the
   * listener. A reservation lasts until the next call on this link, and costs nothing if unused.
   */
  reserve(minBytes: number): number;
  /** Sends the `length` bytes at the reserved offset, by the end of this turn of the event loop. */
  publish(length: number): void;
  /** Ends the session because the peer broke the rules of the layer above. */
  reject(reason: string): void;
}

export type EndReason =
  /** Nothing was heard of the peer for `unreachableMs`, or one presumed gone did not answer. */
  | 'unreachable'
  /** Another incarnation has taken the peer's name. */
  | 'restarted'
  /** The same incarnation has given this session up. */
  | 'reset'
  /** The peer said goodbye. */
  | 'left'
  /** This node is closing. */
  | 'closed'
  /** The peer sent a bad frame or record. */
  | 'malformed'
  /** The resend buffer reached its hard limit. */
  | 'overflow';

/** Why a session ended, and what it left undone. */
export interface LinkEnd {
  readonly reason: EndReason;
  /** A sentence for the log, with the peer's own words escaped. */
  readonly detail: string;
  /** How many of the last records published were not acknowledged. */
  readonly unacknowledged: number;
  /** Their fate: `'not-sent'` if the link never came up. */
  readonly delivery: Delivery;
}

/** Hears one session: `up` at most once, before any record; `down` exactly once, last. */
export interface LinkListener {
  up(): void;
  /** Throwing ends the session as `'malformed'`. */
  receive: RecordVisitor;
  /** There is room again after `hasRoom` was false. */
  drain(): void;
  /** The socket was lost. The session goes on, so this is only for logs. */
  interrupted?(reason: string): void;
  down(end: LinkEnd): void;
}

/** Hears one node's network. */
export interface NetworkListener {
  /** A session begins, at either node's wish. It may be written to once this has returned. */
  session(link: Link): LinkListener;
  /** A socket was turned away, by either side, before it carried a session. */
  refused(refusal: { readonly address: string; readonly reason: string }): void;
}
