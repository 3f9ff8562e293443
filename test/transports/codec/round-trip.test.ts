import { deepStrictEqual } from 'node:assert';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { memoryOf } from '../../../dist/mailboxes/memory.js';
import { Encoder } from '../../../dist/transports/codec/index.js';
import { copy, decoder, encode, encoder, extension, hex, values } from './values.ts';

describe('any value', () => {
  it('arrives equal, and encodes to the same bytes again whatever is cached', () => {
    fc.assert(
      fc.property(values, (value) => {
        const bytes = hex(new Encoder({ extension }).encode(value, 'payload'));
        for (let sighting = 0; sighting < 3; sighting++) {
          const copied = copy(value);
          deepStrictEqual(copied, value);
          expect(hex(encode(copied))).toBe(bytes);
        }
      }),
      { seed: 1, numRuns: 600 },
    );
  });

  it('passes through shared memory at any alignment, and keeps no view of it', () => {
    const memory = memoryOf(new Uint8Array(new SharedArrayBuffer(1 << 16), 3));
    fc.assert(
      fc.property(values, fc.nat(16), (value, offset) => {
        const end = encoder.write(value, memory, offset, memory.bytes.length, 'payload');
        const copied = decoder.read(memory, offset, memory.bytes.length);
        memory.bytes.fill(0xee);
        expect(decoder.end).toBe(end);
        deepStrictEqual(copied, value);
      }),
      { seed: 2, numRuns: 300 },
    );
  });

  it('gives -1 under every limit that is too small, touching nothing outside', () => {
    fc.assert(
      fc.property(values, (value) => {
        const size = encode(value).length;
        const memory = memoryOf(new Uint8Array(size + 16));
        const untouched = Buffer.alloc(size + 16, 0xee);
        for (let limit = 0; limit <= size + 4; limit++) {
          memory.bytes.fill(0xee);
          const end = encoder.write(value, memory, 4, limit, 'payload');
          deepStrictEqual(end, limit === size + 4 ? limit : -1);
          memory.bytes.fill(0xee, 4, Math.max(4, limit));
          if (!memory.bytes.equals(untouched)) throw new Error(`Wrote outside 4 to ${limit}`);
        }
        expect(size).toBeGreaterThan(0);
      }),
      { seed: 3, numRuns: 150 },
    );
  });
});
