import { closeSync, openSync, writeSync } from 'node:fs';

const VOCABULARY = 50_000;
const BLOCK_BYTES = 10_000_000;
const SYLLABLES = [...'bdfghklmnprstv'].flatMap((first) =>
  [...'aeiou'].map((then) => first + then),
);

/** Distinct for each rank, and longer for rarer words. One in fifty is not ASCII. */
function wordOf(rank) {
  let word = rank % 50 === 49 ? 'é' : '';
  for (let rest = rank; rest > 0; rest = Math.floor(rest / SYLLABLES.length)) {
    word += SYLLABLES[rest % SYLLABLES.length];
  }
  return rank % 3 === 0 ? `${word}ing` : word;
}

/**
 * Writes at least `bytes` of text whose words follow Zipf's law, as a block of 10 MB repeated.
 * Returns the right answer, which is known from how the text was made.
 */
export function writeCorpus(path, bytes) {
  const words = Array.from({ length: VOCABULARY }, (_, rank) => wordOf(rank));
  const counts = new Map();
  const block = Buffer.alloc(Math.min(bytes, BLOCK_BYTES), ' ');
  let random = 1;
  let written = 0;
  for (let at = 0; at < block.length - 20; written++) {
    random = (random * 48_271) % 0x7fffffff;
    const word = words[Math.floor(VOCABULARY ** (random / 0x7fffffff))];
    counts.set(word, (counts.get(word) ?? 0) + 1);
    at += block.write(written % 12 === 0 ? `${word.toUpperCase()}.\n` : `${word} `, at);
  }
  const repeats = Math.ceil(bytes / block.length);
  const file = openSync(path, 'w');
  for (let repeat = 0; repeat < repeats; repeat++) writeSync(file, block);
  closeSync(file);
  const top = [...counts]
    .sort(([a, inA], [b, inB]) => inB - inA || (a < b ? -1 : 1))
    .slice(0, 100)
    .map(([word, count]) => ({ word, count: count * repeats }));
  return { words: written * repeats, distinct: counts.size, top };
}
