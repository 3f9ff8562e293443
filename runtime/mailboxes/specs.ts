import * as is from '../../mailboxes/validation.ts';
import { laneBytesFrom, QUEUE_RULES } from '../../mailboxes/wait-free/open.ts';
import type { Algorithm } from '../../mailboxes/wait-free/queue.ts';
import type { MailboxSpec } from './mailbox.ts';

export interface InMemorySpec extends MailboxSpec {
  readonly kind: 'inMemory';
  readonly capacity: number;
}

export interface WaitFreeSpec extends MailboxSpec {
  readonly kind: 'waitFree';
  readonly laneBytes: number;
  readonly algorithm: Algorithm;
}

export const DEFAULT_CAPACITY = 100_000;
/** What `Infinity` comes to: a small integer, which V8 stores unboxed. No heap holds as many. */
export const MAX_CAPACITY = 2 ** 30 - 1;
/** Leaves room for a piece of a long message after the headers. */
const MIN_LANE_BYTES = 64;

/**
 * The default mailbox: messages wait on the actor's thread, and are lost if that thread dies.
 * `capacity` (default 100,000) is how many each sending thread may have waiting.
 */
export function inMemory(options?: { readonly capacity?: number | undefined }): MailboxSpec {
  is.checkOptions('inMemory', options, { capacity: is.either(is.integer(1), is.infinity) });
  const spec: InMemorySpec = { kind: 'inMemory', capacity: options?.capacity ?? DEFAULT_CAPACITY };
  return Object.freeze(spec);
}

const WAIT_FREE_RULES = {
  laneBytes: laneBytesFrom(MIN_LANE_BYTES),
  algorithm: QUEUE_RULES.algorithm,
};

/**
 * A mailbox in shared memory, which keeps its messages when a worker dies. Each sending thread has
 * a lane of `laneBytes` (default 4 MiB), and `algorithm` (default `'lanes'`) merges the lanes.
 */
export function waitFree(options?: {
  readonly laneBytes?: number | undefined;
  readonly algorithm?: Algorithm | undefined;
}): MailboxSpec {
  is.checkOptions('waitFree', options, WAIT_FREE_RULES);
  const spec: WaitFreeSpec = {
    kind: 'waitFree',
    laneBytes: options?.laneBytes ?? 4 * 2 ** 20,
    algorithm: options?.algorithm ?? 'lanes',
  };
  return Object.freeze(spec);
}
