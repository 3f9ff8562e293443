import { PostlaneError } from '../../mailboxes/errors.ts';

/**
 * The first byte of every value. Stores keep these bytes for good, so a number is never changed or
 * reused; docs/values.md specifies what follows each.
 *
 * Hot files copy the tags they use into constants of their own: V8 folds those into the code, but
 * loads an imported binding at every use.
 */
export const Tag = {
  PADDING: 0x00,
  UNDEFINED: 0x01,
  NULL: 0x02,
  FALSE: 0x03,
  TRUE: 0x04,
  INT32: 0x05,
  FLOAT64: 0x06,
  NAN: 0x07,
  BIGINT: 0x08,
  NEGATIVE_BIGINT: 0x09,
  LATIN1: 0x0a,
  UTF16: 0x0b,
  SHAPED: 0x0c,
  DICTIONARY: 0x0d,
  BARE_DICTIONARY: 0x0e,
  ARRAY: 0x0f,
  HOLE: 0x10,
  MAP: 0x11,
  SET: 0x12,
  DATE: 0x13,
  REGEXP: 0x14,
  BINARY: 0x15,
  ERROR: 0x16,
  EXTENSION: 0x17,
  /** Plus a whole number below 64. */
  SMALL_INT: 0x40,
  /** Plus a length below 128. */
  SHORT_STRING: 0x80,
} as const;

/** What every writing function returns in place of an end offset when it has to stop. */
export const FAILED = -1;

/** Parsing a pattern can take a thousand times its size in memory. */
export const MAX_PATTERN_LENGTH = 32_768;

/** The decoder's only error. `problem` never quotes the input. */
export function malformed(problem: string, options?: { cause: unknown }): PostlaneError {
  return new PostlaneError(
    'MALFORMED_DATA',
    `Cannot decode a value: ${problem}. The bytes are damaged, or were written with higher ` +
      'limits or by a newer version of postlane.',
    options,
  );
}

/** The error for a value that runs past the bytes that may be read. */
export function truncated(): PostlaneError {
  return malformed('it runs past the end of its bytes or past the size limit');
}
