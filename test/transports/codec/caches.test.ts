import { describe, expect, it } from 'vitest';
import { memoryOf } from '../../../dist/mailboxes/memory.js';
import * as codec from '../../../dist/transports/codec/index.js';
import { ShapeCache } from '../../../dist/transports/codec/shapes.js';
import { mutant } from '../../support/mutant.ts';
import { copy, encode } from './values.ts';

/** How many of `count` values come back different, each sent three times in a row. */
function wrongCopies({ Encoder, Decoder }: typeof codec, count: number, make: (i: number) => any) {
  const encoder = new Encoder();
  const decoder = new Decoder();
  const memory = memoryOf(new Uint8Array(4096));
  let wrong = 0;
  for (let index = 0; index < count * 3; index++) {
    const value = make(Math.floor(index / 3));
    const end = encoder.write(value, memory, 0, 4096, 'payload');
    if (JSON.stringify(decoder.read(memory, 0, end)) !== JSON.stringify(value)) wrong++;
  }
  return wrong;
}

// There are more of each than slots, so some must collide.
const shape = (index: number) => ({ type: 1, [`key${10_000 + (index % 10_000)}`]: index });
const string = (index: number) => String(1000 + index).padEnd(4 + (index % 13), '-');
const run = (index: number) => 'a'.repeat(index % 20);

describe('the caches', () => {
  it('never confuse shapes, through collisions and evictions', () => {
    expect(wrongCopies(codec, 12_000, shape)).toBe(0);
  });

  it('never confuse strings that differ in one place, or only in length', () => {
    const oneOff = (index: number) => {
      const length = 2 + (index % 16);
      const at = (index >> 4) % length;
      return 'a'.repeat(at) + String.fromCharCode(index >> 8) + 'a'.repeat(length - at - 1);
    };
    expect(wrongCopies(codec, 9000, string)).toBe(0);
    expect(wrongCopies(codec, 30_000, oneOff)).toBe(0);
    expect(wrongCopies(codec, 40, run)).toBe(0);
  });

  it.each([
    ['shapes.js', 'if (index === count)', shape],
    ['strings.js', /if \(words\[base\] === first[^{]*\)/, string],
    ['strings.js', 'if (known.length === length)', run],
  ])('would, if %s did not check %s', async (file, find, make) => {
    const { load } = mutant({ file: `transports/codec/${file}`, find, replace: 'if (true)' });
    expect(wrongCopies(await load('transports/codec/index.js'), 3000, make)).toBeGreaterThan(0);
  });

  it('keep a repeated shape while thousands pass once', () => {
    const cache = new ShapeCache();
    const offer = (key: string) => {
      const { view, bytes } = memoryOf(encode({ [key]: 0 }));
      if (cache.find(view, 2, bytes[1]) !== undefined) return 'hit';
      cache.offer(view, 2, bytes[1], [key]);
      return 'miss';
    };
    expect(['hot', 'hot', 'hot'].map(offer)).toEqual(['miss', 'miss', 'hit']);
    for (let index = 0; index < 10_000; index++) offer(`once${index}`);
    expect(offer('hot')).toBe('hit');
  });

  it('stay small however many shapes repeat', { tags: ['long'] }, () => {
    gc!();
    const before = process.memoryUsage().heapUsed;
    for (let index = 0; index < 10_000; index++) {
      const value = Object.fromEntries([...'abcdefgh'].map((key) => [key + index, 0]));
      copy([value, value, value]);
    }
    gc!();
    expect(process.memoryUsage().heapUsed - before).toBeLessThan(5_000_000);
  });
});
