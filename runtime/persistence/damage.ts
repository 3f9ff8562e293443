import { PostlaneError } from '../../mailboxes/errors.ts';
import { quote } from '../messaging/quote.ts';
import type { StoredSerializer } from './stored-serializer.ts';

/** Says whose record could not be read. `outcome` is what follows from that, and the way out. */
export function damageTo(address: string, cause: PostlaneError, outcome: string): PostlaneError {
  const text = `A record of ${quote(address)} cannot be read. ${outcome} ${cause.message}`;
  return new PostlaneError(cause.code, text, { delivery: 'not-sent', cause });
}

export const undecodable = (what: string, cause?: unknown): PostlaneError =>
  new PostlaneError(
    'STORE_CORRUPT',
    `The store is damaged: ${what} does not decode. Nothing was changed. Restore a backup, or use \`postlane store salvage\` on a file store.`,
    cause === undefined ? undefined : { cause },
  );

/** Decodes the body of a record. */
export function unpackStored(
  storedSerializer: StoredSerializer,
  bytes: Uint8Array,
  what: string,
): unknown {
  try {
    return storedSerializer.unpack(bytes);
  } catch (error) {
    const isMalformed = error instanceof PostlaneError && error.code === 'MALFORMED_DATA';
    throw isMalformed ? undecodable(what, error) : error;
  }
}
