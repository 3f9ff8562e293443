import { createSharedQueue } from '../../../mailboxes/wait-free/open.ts';
import type { SharedQueue } from '../../../mailboxes/wait-free/queue.ts';
import { WAKEUP_WORDS } from '../../../mailboxes/wait-free/wakeup.ts';
import type { WaitFreeSpec } from '../specs.ts';

/** The shared memory of one `waitFree` mailbox. */
export interface SharedMailbox {
  readonly queue: SharedQueue;
  readonly signals: SharedArrayBuffer;
}

// A record is a word with its kind, then:
//   TELL    name, payload
//   ASK     ticket, name, payload
//   PIECE   serial, offset, total, and a run of the bytes of a record too long for the lane
export const TELL = 1;
export const ASK = 2;
export const PIECE = 3;

export const TICKET = 4;
export const PIECE_SERIAL = 4;
export const PIECE_OFFSET = 12;
export const PIECE_TOTAL = 16;

export const TELL_HEADER_BYTES = 4;
export const ASK_HEADER_BYTES = 12;
export const PIECE_HEADER_BYTES = 24;

// `signals` holds the actor's wakeup and the closed flag, and from the next cache line on, for each
// sender, the wakeup on which it waits for room and the serial of its last long record to arrive.
const CLOSED_BYTE = 4 * WAKEUP_WORDS;
const SENDERS_BYTE = 128;
const SENDER_BYTES = 4 * WAKEUP_WORDS + 8;

export function createSharedMailbox(
  { algorithm, laneBytes }: WaitFreeSpec,
  threads: number,
): SharedMailbox {
  return {
    queue: createSharedQueue({ algorithm, laneBytes, producers: threads }),
    signals: new SharedArrayBuffer(SENDERS_BYTE + threads * SENDER_BYTES),
  };
}

export const mailWakeupOf = ({ signals }: SharedMailbox): Int32Array =>
  new Int32Array(signals, 0, WAKEUP_WORDS);

export const closedOf = ({ signals }: SharedMailbox): Int32Array =>
  new Int32Array(signals, CLOSED_BYTE, 1);

export const roomWakeupOf = ({ signals }: SharedMailbox, thread: number): Int32Array =>
  new Int32Array(signals, SENDERS_BYTE + thread * SENDER_BYTES, WAKEUP_WORDS);

export const arrivedOf = ({ signals }: SharedMailbox, thread: number): BigInt64Array =>
  new BigInt64Array(signals, SENDERS_BYTE + thread * SENDER_BYTES + 4 * WAKEUP_WORDS, 1);
