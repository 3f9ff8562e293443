import { isAscii } from 'node:buffer';
import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { type Encoding, type Read, sniff, survey, utf8, WIDEST_CHARACTER } from './encodings.ts';
import type { Range } from './files.ts';
import { isInWord, LONGEST_WORD } from './words.ts';

/** How far past a range to look for the end of its last word: a little at first, then further. */
const OVERHANGS = [4096, 262_144, (LONGEST_WORD + 2) * WIDEST_CHARACTER];

/**
 * Reads ranges of files as UTF-8. Both ends of a range move on to the next separator, so
 * neighbouring ranges agree on where they meet without hearing from each other, and never meet
 * inside a word, a character or a combining sequence.
 */
export class RangeReader {
  readonly #text = new Window();
  readonly #probe = new Window();
  #surveyed: { identity: string; encoding: Encoding } | undefined;

  /** The range's text, which is valid until the next call. */
  read({ path, start, end }: Range): Buffer | 'binary' {
    // Non-blocking, in case the file has been replaced by a pipe since it was listed.
    const file = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const marked = sniff(this.#probe.on(file));
      if (marked === 'binary') return marked;
      const origin = Math.max(0, start - WIDEST_CHARACTER);
      for (let attempt = 0; ; attempt++) {
        const wanted = end - origin + OVERHANGS[attempt];
        const bytes = this.#text.on(file)(origin, wanted);
        const encoding =
          marked !== 'unmarked' ? marked : isAscii(bytes) ? utf8 : this.#survey(file);
        const from = start === 0 ? 0 : separatorIn(bytes, encoding, start - origin, end - origin);
        if (from === undefined) return Buffer.alloc(0);
        // Unless the file ends here, the last bytes read may be only part of a character.
        const atEnd = bytes.length < wanted;
        const limit = atEnd ? bytes.length : bytes.length - WIDEST_CHARACTER;
        const to = separatorIn(bytes, encoding, end - origin, limit);
        if (to !== undefined || atEnd || attempt === OVERHANGS.length - 1) {
          return encoding.toUtf8(bytes.subarray(from, to ?? limit));
        }
      }
    } finally {
      closeSync(file);
    }
  }

  #survey(file: number): Encoding {
    const { dev, ino, size, ctimeNs } = fstatSync(file, { bigint: true });
    const identity = `${dev} ${ino} ${size} ${ctimeNs}`;
    if (this.#surveyed?.identity !== identity) {
      this.#surveyed = { identity, encoding: survey(this.#probe.on(file)) };
    }
    return this.#surveyed.encoding;
  }
}

/** The offset of the first separator that starts in `from..limit`. */
function separatorIn(
  bytes: Buffer,
  encoding: Encoding,
  from: number,
  limit: number,
): number | undefined {
  const end = Math.min(limit, bytes.length);
  // Starting a character early puts the scan in step with the text by the time it reaches `from`.
  for (let at = Math.max(0, from - WIDEST_CHARACTER); at < end; at += encoding.widthAt(bytes, at)) {
    if (at >= from && !isInWord(encoding.codePointAt(bytes, at))) return at;
  }
  return undefined;
}

/** One buffer, reused for every read. */
class Window {
  #buffer = Buffer.alloc(0);

  on(file: number): Read {
    return (position, length) => {
      if (this.#buffer.length < length) this.#buffer = Buffer.allocUnsafeSlow(length);
      let filled = 0;
      while (filled < length) {
        const count = readSync(file, this.#buffer, filled, length - filled, position + filled);
        if (count === 0) break;
        filled += count;
      }
      return this.#buffer.subarray(0, filled);
    };
  }
}
