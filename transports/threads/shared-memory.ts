import { createSharedQueue } from '../../mailboxes/wait-free/open.ts';
import type { SharedQueue } from '../../mailboxes/wait-free/queue.ts';
import { WAKEUP_WORDS } from '../../mailboxes/wait-free/wakeup.ts';

/**
 * The memory that a system's threads share. Thread 0 is the main thread. It is plain data, and
 * outlives any worker: a replacement takes over its predecessor's rank, inbox and lanes.
 */
export interface SharedMemory {
  readonly threads: number;
  /** One `lanes` queue for each thread, with a lane for each thread. */
  readonly inboxes: readonly SharedQueue[];
  readonly control: SharedArrayBuffer;
}

export const MAX_THREADS = 256;

// Lanes shrink as threads multiply, to bound the address space that they reserve.
const ALL_LANES_BYTES = 256 * 2 ** 20;
const MAX_INBOX_LANE_BYTES = 2 ** 22;
const MIN_INBOX_LANE_BYTES = 2 ** 16;

/** Words that different threads write sit this far apart, so that they share no cache line. */
const LINE_WORDS = 32;

// The lines of each thread's part of `control`. One wakeup for each sender's wait for room follows.
const WAKEUP_LINE = 0;
const RAISED_LINE = 1;
const AWAKE_LINE = 2;
const RUNNING_LINE = 3;
const ROOM_LINE = 4;

const threadWords = (threads: number): number =>
  (ROOM_LINE + Math.ceil((threads * WAKEUP_WORDS) / LINE_WORDS)) * LINE_WORDS;

export function createSharedMemory(threads: number): SharedMemory {
  const share = 2 ** Math.floor(Math.log2(ALL_LANES_BYTES / threads ** 2));
  const laneBytes = Math.max(MIN_INBOX_LANE_BYTES, Math.min(MAX_INBOX_LANE_BYTES, share));
  return {
    threads,
    inboxes: Array.from({ length: threads }, () =>
      createSharedQueue({ algorithm: 'lanes', producers: threads, laneBytes }),
    ),
    control: new SharedArrayBuffer(4 * threads * threadWords(threads)),
  };
}

function byteOf({ threads }: SharedMemory, thread: number, line: number, word = 0): number {
  return 4 * (thread * threadWords(threads) + line * LINE_WORDS + word);
}

/** The wakeup on which `thread` parks. */
export function wakeupOf(sharedMemory: SharedMemory, thread: number): Int32Array {
  return new Int32Array(
    sharedMemory.control,
    byteOf(sharedMemory, thread, WAKEUP_LINE),
    WAKEUP_WORDS,
  );
}

/** The wakeup on which `from` waits for room in its lane to `to`. */
export function roomWakeupOf(sharedMemory: SharedMemory, from: number, to: number): Int32Array {
  const byte = byteOf(sharedMemory, to, ROOM_LINE, from * WAKEUP_WORDS);
  return new Int32Array(sharedMemory.control, byte, WAKEUP_WORDS);
}

/** One word of 32 flags that others raise to have `thread` look at something outside its inbox. */
export function raisedOf(sharedMemory: SharedMemory, thread: number): Int32Array {
  return new Int32Array(sharedMemory.control, byteOf(sharedMemory, thread, RAISED_LINE), 1);
}

/** One word that is 1 while `thread` wants a core. A hint. */
export function awakeOf(sharedMemory: SharedMemory, thread: number): Int32Array {
  return new Int32Array(sharedMemory.control, byteOf(sharedMemory, thread, AWAKE_LINE), 1);
}

/** One number with which `thread` says what it is doing, for whoever finds it blocked. A hint. */
export function runningOf(sharedMemory: SharedMemory, thread: number): Float64Array {
  return new Float64Array(sharedMemory.control, byteOf(sharedMemory, thread, RUNNING_LINE), 1);
}
