import { randomInt } from 'node:crypto';
import { type Chunk, type Unreadable, unreadable } from './files.ts';
import { RangeReader } from './reader.ts';
import { TokenTable } from './token-table.ts';
import { isInWord, LONGEST_WORD, wordsOf } from './words.ts';

/** What one chunk held. A file is counted by the chunk that has its first byte. */
export interface Tally {
  bytes: number;
  files: number;
  binary: number;
  unreadable: Unreadable[];
  /** One word a line; a word may come twice. One string crosses threads faster than many. */
  words: string;
  counts: Uint32Array;
}

/** A byte in lower case; 0 for a separator. Bytes outside ASCII stay as they are. */
const FOLDED = Uint8Array.from({ length: 256 }, (_, byte) => {
  if (byte >= 0x80) return byte;
  return isInWord(byte) ? String.fromCharCode(byte).toLowerCase().charCodeAt(0) : 0;
});
/** The only ASCII separators that NFC joins to a following mark, as in ≠. */
const COMPOSING = Buffer.from('<=>');
const FNV_PRIME = 0x01000193;
/** Random, so that no file collides in the table every time it is counted. */
const SEED = randomInt(2 ** 30);

const reader = new RangeReader();
const plain = new TokenTable();
const unusual = new TokenTable();

/** Reads a chunk and counts its words. */
export function tallyChunk(chunk: Chunk): Tally {
  const tally = { bytes: 0, files: 0, binary: 0, unreadable: [] as Unreadable[] };
  // A chunk that threw has left its tokens behind.
  plain.drain();
  unusual.drain();
  for (const range of chunk) {
    tally.bytes += range.end - range.start;
    try {
      const text = reader.read(range);
      if (text !== 'binary') countTokens(text);
      if (range.start === 0) tally[text === 'binary' ? 'binary' : 'files']++;
    } catch (error) {
      tally.unreadable.push(unreadable(range.path, error));
    }
  }
  return { ...tally, ...drainWords() };
}

/**
 * Splits at ASCII separators only. A token that is all ASCII is a word. The others need Unicode's
 * rules, which are applied later, once for each distinct token.
 */
function countTokens(text: Buffer): void {
  const { length } = text;
  for (let at = 0; at < length; at++) {
    const start = at;
    let hash = SEED;
    let bits = 0;
    for (; at < length; at++) {
      const byte = FOLDED[text[at]];
      if (byte === 0) break;
      text[at] = byte;
      hash = Math.imul(hash ^ byte, FNV_PRIME);
      bits |= byte;
    }
    if (at === start) continue;
    if (bits < 0x80 && at - start <= LONGEST_WORD) {
      plain.add(text, start, at, hash);
    } else {
      const composes = text[start] >= 0x80 && start > 0 && COMPOSING.includes(text[start - 1]);
      unusual.add(text, composes ? start - 1 : start, at, hash);
    }
  }
}

function drainWords(): Pick<Tally, 'words' | 'counts'> {
  let { tokens: words, counts } = plain.drain();
  const rest = unusual.drain();
  rest.tokens.split('\n').forEach((token, index) => {
    for (const word of wordsOf(token)) {
      words += `${word}\n`;
      counts.push(rest.counts[index]);
    }
  });
  return { words, counts: new Uint32Array(counts) };
}
