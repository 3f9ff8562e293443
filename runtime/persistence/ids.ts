import { hash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import * as is from '../../mailboxes/validation.ts';
import { bareName } from '../messaging/headers.ts';
import type { MessageId } from '../messaging/ref-types.ts';

// Inside the runtime an id is a string whose first message gives its kind.
const STRING = 's';
const NUMBERED = 'n';
/** Of an ask made inside a turn. A rerun gets the first answer, whatever its payload. */
const TURN = 'a';
/** Added so that a call can be tried again. It does not make a `readOnly` ask write. */
const RETRY = 'r';
/** Of a result of `fanIn`: its input's position, and its job. It has no receipt. */
const JOB = 'j';

const MAX_LENGTH = 1024;
const isName = (value: unknown): boolean =>
  typeof value === 'string' && value !== '' && value.length <= MAX_LENGTH;

const anId = is.rule(
  `a string of 1 to ${MAX_LENGTH} characters, or { sender, seq } with such a string and a whole number from 1`,
  (value) => {
    if (!is.record.accepts(value)) return isName(value);
    const { sender, seq } = value as Record<string, unknown>;
    return isName(sender) && Number.isSafeInteger(seq) && (seq as number) >= 1;
  },
);

export function checkId(where: string, id: unknown): void {
  is.checkValue(where, 'id', id, anId);
}

export const numberedId = (sender: string, seq: number): string => `${NUMBERED}${seq}:${sender}`;
export const idOf = (id: MessageId): string =>
  typeof id === 'string' ? STRING + id : numberedId(id.sender, id.seq);
export const turnId = (stamp: string): string => TURN + stamp;
export const jobId = (job: string, position: number): string => `${JOB}${position}:${job}`;
/** `unique` must be so among all calls to the actor, from every node. */
export const retryId = (unique: string): string => RETRY + unique;

export const isNumbered = (id: string): boolean => id[0] === NUMBERED;
/** The runtime chose it, so a repeat is the same message even if its bytes differ. */
export const isRuntimeId = (id: string): boolean => id[0] === TURN || id[0] === RETRY;
export const isRetryId = (id: string): boolean => id[0] === RETRY;
export const isJobId = (id: string): boolean => id[0] === JOB;
// The two halves of a numbered id, or of a job's.
export const seqOf = (id: string): number => Number(id.slice(1, id.indexOf(':')));
export const senderOf = (id: string): string => id.slice(id.indexOf(':') + 1);

/** An id as its user wrote it. */
export const showId = (id: string): string =>
  is.show(isNumbered(id) ? { sender: senderOf(id), seq: seqOf(id) } : id.slice(1));

/** 132 bits of a text's SHA-256, safe in a URL or a header. */
export const digest = (text: string): string =>
  hash('sha256', text.isWellFormed() ? text : JSON.stringify(text), 'base64url').slice(0, 22);

const SHORT_BYTES = 128;
const FNV_PRIME = 0x01000193;

/** Tells one message from another that was given the same id by mistake. It is stored. */
export function fingerprint(sent: string, payload: Uint8Array): number {
  const name = bareName(sent);
  let print = 0x811c9dc5;
  for (let i = 0; i < name.length; i++) print = Math.imul(print ^ name.charCodeAt(i), FNV_PRIME);
  if (payload.length > SHORT_BYTES) return crc32(payload, print >>> 0) | 0;
  for (let i = 0; i < payload.length; i++) print = Math.imul(print ^ payload[i], FNV_PRIME);
  return print | 0;
}
