import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { chart, printable, progressLine } from '../../../dist/examples/word-count/display.js';
import { chunksOf, listFiles } from '../../../dist/examples/word-count/files.js';
import { RangeReader } from '../../../dist/examples/word-count/reader.js';
import { tallyChunk } from '../../../dist/examples/word-count/tally.js';
import { TokenTable } from '../../../dist/examples/word-count/token-table.js';
import { LONGEST_WORD } from '../../../dist/examples/word-count/words.js';
import { campaign } from '../../support/campaign.ts';
import { encode, folder, independentCount, windows1252 } from './samples.ts';

function countPath(path: string, chunkBytes?: number) {
  const result = { counts: new Map<string, number>(), files: 0, binary: 0 };
  for (const chunk of chunksOf(listFiles([path]).files, chunkBytes)) {
    const tally = tallyChunk(chunk);
    result.files += tally.files;
    result.binary += tally.binary;
    const words = tally.words.split('\n');
    tally.counts.forEach((count, at) => {
      result.counts.set(words[at], (result.counts.get(words[at]) ?? 0) + count);
    });
  }
  return result;
}

const count = (content: string | Uint8Array, chunkBytes?: number) =>
  countPath(folder({ file: content }), chunkBytes).counts;

function holdsAtAnyChunkSize(alphabet: string[], toBytes: (text: string) => Buffer, prefix = '') {
  const path = join(folder(), 'file');
  const texts = fc.string({ unit: fc.constantFrom(...alphabet), maxLength: 40, size: 'max' });
  fc.assert(
    fc.property(texts, fc.integer({ min: 1, max: 12 }), (text, half) => {
      writeFileSync(path, toBytes(prefix + text));
      expect(countPath(path, half * 2).counts).toEqual(independentCount(prefix + text));
    }),
    { seed: 1, numRuns: 40 },
  );
}

describe('chunk boundaries', () => {
  const alphabet = [
    ...'aZ7 \n.=<_éÉΣςİIJ語。𐐀😀ǰ²\u0301\u0307\u030c\u0338\u1100\u1161\u00a0\u2adc',
  ];

  it.each(Object.entries(encode))('change no count in %s', (_, toBytes) => {
    holdsAtAnyChunkSize(alphabet, toBytes);
  });

  it('change no count in Windows-1252', () => {
    holdsAtAnyChunkSize([...'aZ7 .éÉŠœ€„“\u00a0'], windows1252, `${'„'.repeat(41)} `);
  });

  it('change no count in damaged UTF-8 or UTF-16', () => {
    const path = join(folder(), 'file');
    const starts = fc.constantFrom(Buffer.from('\ufeff'), Buffer.of(0xff, 0xfe));
    const bytes = fc.constantFrom(0x20, 0x61, 0x80, 0x8a, 0xa9, 0xc3, 0xd8, 0xdc, 0xe2, 0xf0, 0x9f);
    fc.assert(
      fc.property(starts, fc.array(bytes, { maxLength: 40, size: 'max' }), (start, rest) => {
        writeFileSync(path, Buffer.concat([start, Buffer.from(rest)]));
        expect(countPath(path, 2).counts).toEqual(countPath(path).counts);
      }),
      { seed: 2, numRuns: 40 },
    );
  });

  it('leave a word whole that is longer than many chunks', () => {
    const word = '語𐐨a'.repeat(5000);
    expect(count(`x ${word} y`, 1024)).toEqual(independentCount(`x ${word} y`));
  });

  it('keep ranges small in text with no ASCII at all', () => {
    const [file] = listFiles([folder({ file: '日本語。'.repeat(10_000) })]).files;
    const text = new RangeReader().read({ path: file.path, start: 0, end: 1000 });
    expect(text.length).toBeLessThan(1020);
  });

  campaign(
    'count a file with no separator, %d times the longest word, as one shortened word',
    { short: 1.5, long: 6 },
    (times) => {
      const counts = count(Buffer.alloc(times * LONGEST_WORD, 'A'));
      expect([...counts].map(([word, found]) => [word.length, word.slice(-2), found])).toEqual([
        [LONGEST_WORD + 1, 'a…', 1],
      ]);
    },
  );
});

describe('words', () => {
  it.each([
    ['Café cafe\u0301 CAFÉ', { café: 3 }],
    ['ΟΔΟΣ.Α οδος', { οδος: 2, α: 1 }],
    ['İz I\u0307z', { 'i\u0307z': 2 }],
    ['J\u030c ǰ', { ǰ: 2 }],
    ['a≠b a=\u0338b', { a: 2, b: 2 }],
    ["__proto__ constructor it's", { proto: 1, constructor: 1, it: 1, s: 1 }],
  ])('of %s', (text, expected) => {
    expect(count(text)).toEqual(new Map(Object.entries(expected)));
  });

  it('stay apart when their hashes collide, also as the table grows', () => {
    const table = new TokenTable();
    const tokens = Array.from({ length: 1500 }, (_, n) => `w${n}`);
    for (const token of [...tokens, ...tokens]) table.add(Buffer.from(token), 0, token.length, 7);
    expect(table.drain()).toEqual({
      tokens: `${tokens.join('\n')}\n`,
      counts: tokens.map(() => 2),
    });
  });
});

describe('encodings', () => {
  it('reads Windows-1252 whose first byte outside ASCII comes late', () => {
    const text = `${'plain text '.repeat(30_000)}Škoda cœur café`;
    expect(count(windows1252(text), 65_536)).toEqual(independentCount(text));
  });

  it('reads all of a Windows-1252 file so, though a chunk of it is well-formed UTF-8', () => {
    const text = `Fuß“ ${'und '.repeat(5000)}„schön“`;
    expect(count(windows1252(text), 1024)).toEqual(independentCount(text));
  });

  it('keeps reading UTF-8 that has a stray byte', () => {
    const bytes = Buffer.concat([Buffer.from('naïve café 語 '), windows1252('café')]);
    expect(count(bytes)).toEqual(independentCount('naïve café 語 café'));
  });

  it('counts each binary file once, and an empty file as text', () => {
    const directory = folder({
      image: Buffer.concat([Buffer.from('PNG\0'), Buffer.alloc(500, 'word ')]),
      utf32: Buffer.of(0xff, 0xfe, 0, 0, 0x61, 0, 0, 0),
      empty: '',
    });
    expect(countPath(directory, 64)).toEqual({ counts: new Map(), files: 1, binary: 2 });
  });

  it('names a file that vanished after it was listed, and counts the rest', () => {
    const directory = folder({ gone: 'a', kept: 'b' });
    const [chunk] = chunksOf(listFiles([directory]).files);
    rmSync(join(directory, 'gone'));
    expect(tallyChunk(chunk)).toMatchObject({
      files: 1,
      words: 'b\n',
      unreadable: [{ path: join(directory, 'gone'), reason: 'no such file or directory' }],
    });
  });
});

describe('the terminal', () => {
  it('gets bars in proportion, lined up after wide and combining characters', () => {
    const top = [
      { word: '日本', count: 1000 },
      { word: 'i\u0307z', count: 250 },
    ];
    expect(chart(top, 22)).toBe('日本 1,000 ██████████\ni\u0307z     250 ██▌\n');
  });

  it('gets a progress bar that fits', () => {
    expect(progressLine(1e6, 2e6, 28)).toBe('\r\x1b[K[█████     ]  50% of 2.0 MB');
  });

  it('gets no control characters from a name', () => {
    expect(printable('a\x1b[2J\n\x9b\u202eé')).toBe('a\\u001b[2J\\u000a\\u009b\\u202eé');
  });
});
