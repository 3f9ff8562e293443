import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Sink } from '../../transports/threads/inbox-writer.ts';

// The records on a link. docs/wire-format.md describes each. All begin with a kind, a sender and a
// channel. A sender is one life of one thread of the node that began the exchange: requests
// come from it, and answers name it so that its node can pass them on unread.

// Requests.
export const TELL = 1;
export const ASK = 2;
export const SEND = 3;
export const OPEN = 4;
export const CLOSE = 5;
export const WATCH = 6;
export const COMMAND = 7;
export const CALL = 8;
export const LEAVE = 9;
// Answers.
export const REPLY = 10;
export const FAIL = 11;
export const CREDIT = 12;
export const ENDED = 13;

export const SENDER_ID = 1;
export const CHANNEL = 5;
export const HEADER_BYTES = 9;

export const TICKET = 9;
export const CREDIT_COUNT = 9;
export const CREDIT_BYTES = 13;
/** Of a record with a ticket or with credit. */
export const LONG_HEADER_BYTES = 17;

export const MAIN_SENDER_ID = 0;

/**
 * What one sender may have outstanding to one actor, whatever the number of messages. The receiver
 * enforces it, so unlike the limit between threads it is part of the protocol.
 */
export const MAX_OUTSTANDING_BYTES = 64 * 2 ** 20;
/** The channels that one sender may have open. */
export const MAX_CHANNELS = 2 ** 21;

/** Where a sender writes: a link, or a worker's way to one. */
export interface Wire extends Sink {
  /** False at the soft limit, which holds back messages but not the records about them. */
  readonly hasRoom: boolean;
  /** Ends the session because the peer broke the rules. */
  reject(reason: string): void;
}

export function writeHeader(
  { memory: { view } }: Sink,
  offset: number,
  kind: number,
  senderId: number,
  channel: number,
): void {
  view.setUint8(offset, kind);
  view.setUint32(offset + SENDER_ID, senderId, true);
  view.setUint32(offset + CHANNEL, channel, true);
}

/** Writes a record that is only a header. Like every write, it is dropped once the session ends. */
export function writeBare(sink: Sink, kind: number, senderId: number, channel: number): void {
  const offset = sink.reserve(HEADER_BYTES);
  if (offset < 0) return;
  writeHeader(sink, offset, kind, senderId, channel);
  sink.publish(HEADER_BYTES);
}

/** The error that has a peer cut off. */
export const protocolError = (problem: string): PostlaneError =>
  new PostlaneError('PROTOCOL_ERROR', problem);

export function checkLength(offset: number, end: number, headerBytes: number): void {
  if (end - offset < headerBytes) throw protocolError('A record is shorter than its header');
}

export function checkEnd(reached: number, end: number): void {
  if (reached !== end) throw protocolError('A record is not as long as its contents');
}

export const messageOf = (error: unknown): string =>
  error instanceof Error ? error.message : String(error);
