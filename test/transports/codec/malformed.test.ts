import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { PostlaneError } from '../../../dist/mailboxes/errors.js';
import { memoryOf } from '../../../dist/mailboxes/memory.js';
import { Decoder } from '../../../dist/transports/codec/index.js';
import { campaign } from '../../support/campaign.ts';
import { seeded } from '../../support/random.ts';
import { decoder, encode, hex, thrownBy, values } from './values.ts';

const bytesOf = (spaced: string) => Buffer.from(spaced.replaceAll(' ', ''), 'hex');
const isOurs = (error: unknown) =>
  error instanceof PostlaneError && error.code === 'MALFORMED_DATA';
const samples = fc.sample(values, { seed: 4, numRuns: 200 }).map(encode);

/** An array of `count` copies of one encoded value. */
function repeated(spaced: string, count: number) {
  const item = bytesOf(spaced);
  const head = bytesOf('0f 00000000');
  head.writeUInt32LE(count, 1);
  return Buffer.concat([head, Buffer.alloc(item.length * count, item)]);
}

describe('the decoder refuses', () => {
  it.each([
    ['no bytes', '', 'past the end'],
    ['trailing bytes', '01 01 01', '2 bytes follow'],
    ['zeroed memory', '00', 'tag 0'],
    ['an unknown tag', '3f', 'tag 63'],
    ['a hole outside an array', '12 01000000 10', 'tag 16'],
    ['a key that is no string', '0d 01000000 41 41', 'tag 65'],
    ['a repeated key', '0d 02000000 8161 41 8161 41', 'repeats a key'],
    ['a repeated key in a shape', '0c 01 8161 8161 41 41', 'repeats a key'],
    ['a key that overruns its shape', '0c 01 84616161 61 41', 'past the end'],
    ['junk in padding', '0c 01 8161 0001 41', 'bad padding'],
    ['a word of padding', '0c 01 00000000', 'too much padding'],
    ['a Date that holds no number', '13 8161', 'number is missing'],
    ['a bad pattern', '14 8128 80 40', 'cannot be built'],
    ['a long pattern', `14 0a01800000 ${'61'.repeat(32_769)} 80 40`, 'too long'],
    ['part of an element', '15 08 03000000 000000', 'no whole Int32Array'],
    ['an unknown binary class', '15 0e 00000000', 'class 14'],
    ['an unknown error class', '16 0c 00000000', 'class 12'],
    ['a repeated error field', '16 00 02000000 04 8161 41 04 8161 41', 'repeats a field'],
    ['endless arrays', '0f01000000'.repeat(50_000), 'levels deep'],
    ['endless refs', '17'.repeat(50_000), 'levels deep'],
    ['endless Dates', '13'.repeat(50_000), 'levels deep'],
    ...['08', '0a', '0b', '0d', '0e', '0f', '11', '12', '1501', '1600'].map((tag) => [
      `a count of 4 billion after ${tag}`,
      `${tag} ffffffff 4040`,
      'past the end',
    ]),
  ])('%s', (_, spaced, problem) => {
    const error = thrownBy(() => decoder.decode(bytesOf(spaced)));
    expect(isOurs(error)).toBe(true);
    expect(error.message).toContain(problem);
  });

  it('another value where a string must be', () => {
    expect(() => decoder.readString(memoryOf(encode(5)), 0, 1)).toThrow('a string is missing');
  });

  it('a ref that nothing can take, or that the extension rejects', () => {
    const cause = new TypeError('no address');
    const fromWire = () => {
      throw cause;
    };
    const picky = new Decoder({ extension: { toWire: () => undefined, fromWire } });
    expect(isOurs(thrownBy(() => new Decoder().decode(bytesOf('17 40'))))).toBe(true);
    expect(thrownBy(() => picky.decode(bytesOf('17 40')))).toMatchObject({
      code: 'MALFORMED_DATA',
      cause,
    });
  });

  campaign(
    'every truncation of %i values, even when the rest lies just past the limit',
    { short: 30, long: samples.length },
    (count) => {
      for (const bytes of samples.slice(0, count)) {
        const memory = memoryOf(bytes);
        const messages = new Set<string>();
        for (let limit = 0; limit < bytes.length; limit++) {
          messages.add(thrownBy(() => decoder.read(memory, 0, limit)).message);
        }
        expect([...messages]).toEqual([expect.stringContaining('past the end')]);
      }
    },
  );
});

describe('given damaged bytes, the decoder', () => {
  campaign(
    'returns a value that can be sent on, or its own error, and stays sound (%i runs)',
    { short: 2_400, long: 12_000 },
    (runs) => {
      const random = seeded(5);
      const below = (bound: number) => Math.floor(random() * bound);
      const pick = () => samples[below(samples.length)];
      const inherited = Reflect.ownKeys(Object.prototype);
      const outcomes = { decoded: 0, refused: 0 };
      for (let run = 0; run < runs; run++) {
        let bytes = Buffer.from(pick());
        for (let edits = 1 + below(3); edits > 0; edits--) {
          const at = below(bytes.length);
          const kind = below(5);
          if (kind === 0) bytes[at] ^= 1 << below(8);
          else if (kind === 1) bytes[at] = below(0x19);
          else if (kind === 2) bytes[at] = below(256);
          else if (kind === 3)
            bytes = Buffer.concat([bytes.subarray(0, at), bytes.subarray(at + 1)]);
          else
            bytes = Buffer.concat([bytes.subarray(0, at), pick(), bytes.subarray(at + below(9))]);
        }
        let value;
        try {
          value = decoder.read(memoryOf(bytes), 0, bytes.length);
        } catch (error) {
          // A RangeError inside would mean that only V8 had checked a bound.
          if (!isOurs(error) || (error as Error).cause instanceof RangeError) {
            throw new Error(hex(bytes), { cause: error });
          }
          outcomes.refused++;
          continue;
        }
        encode(value);
        outcomes.decoded++;
      }
      expect(Math.min(outcomes.decoded, outcomes.refused)).toBeGreaterThan(runs / 6);
      expect(Reflect.ownKeys(Object.prototype)).toEqual(inherited);
      for (const bytes of samples) expect(hex(encode(decoder.decode(bytes)))).toBe(hex(bytes));
    },
  );

  it.each([
    ['objects with the key 1000', '0c 02 8431303030 000000 40'],
    ['dictionaries with the key 1000', '0d 01000000 8431303030 40'],
    ['empty Maps', '11 00000000'],
    ['empty errors', '16 00 00000000'],
    ['empty views', '15 04 00000000'],
    ['arrays of a hole', '0f 01000000 10'],
  ])('holds under 100 bytes of heap for each byte of %s', (_, item) => {
    const bytes = repeated(item, 20_000);
    gc!();
    const before = process.memoryUsage().heapUsed;
    const value = decoder.decode(bytes);
    gc!();
    expect(process.memoryUsage().heapUsed - before).toBeLessThan(bytes.length * 100);
    expect(value).toHaveLength(20_000);
  });
});
