import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Catalog } from '../../../dist/mailboxes/recoverable/file/catalog.js';
import { valueChecksum } from '../../../dist/mailboxes/recoverable/file/checksum.js';
import { seeded } from '../../support/random.ts';
import { batchOf, type Change } from '../../support/store-model.ts';

function keysOf(catalog: any, owner: string, limit: number) {
  const keys: (number | string)[] = [];
  for (;;) {
    const page = catalog.page(owner, 0, { after: keys.at(-1), limit, maxBytes: Infinity });
    if (page.length === 0) return keys;
    keys.push(...page.map(([key]: [number | string]) => key));
  }
}

describe('the index in memory', () => {
  it.each([
    ['differ', 0xffffffff],
    ['collide', 3],
  ])('agrees with a set as it grows and shrinks, when hashes %s', (_, mask) => {
    const random = seeded(mask);
    const catalog: any = new Catalog(1);
    const hashOf = catalog.hashOf.bind(catalog);
    catalog.hashOf = (...args: unknown[]) => hashOf(...args) & mask;
    const sets = { a: new Set<number | string>(), b: new Set<number | string>() };
    const range = mask === 3 ? 700 : 4000;
    const keyOf = (n: number) => (n % 2 ? n : `${'long '.repeat(n % 11)}${n}`);
    for (const [round, putChance] of [1, 0.9, 0.5, 0, 0, 0, 0.8, 0.1, 1].entries()) {
      const changes = Array.from({ length: 3 * range }, (): Change => {
        const owner = random() < 0.7 ? 'a' : 'b';
        const key = keyOf(Math.floor(random() * range));
        const isPut = random() < putChance;
        sets[owner][isPut ? 'add' : 'delete'](key);
        return isPut ? ['put', owner, 0, key, ''] : ['delete', owner, 0, key];
      });
      if (round % 5 === 1) {
        changes.push(['drop', 'b']);
        sets.b.clear();
      }
      catalog.apply(batchOf(...changes).changes(), 1, 0);
      for (const [owner, set] of Object.entries(sets)) {
        const all = Array.from({ length: range }, (_, n) => keyOf(n));
        const held = all.filter((key) => set.has(key));
        const numbers = held.filter((key) => typeof key === 'number');
        expect(all.filter((key) => catalog.find(owner, 0, key) >= 0)).toEqual(held);
        expect(catalog.list(owner, 0)?.lastNumber()).toBe(numbers.at(-1));
        if (round < 2) continue;
        const keys = keysOf(catalog, owner, 37);
        expect(keys.slice(0, numbers.length)).toEqual(numbers);
        expect(keys.sort()).toEqual(held.sort());
      }
      expect(catalog.slots.count).toBe(sets.a.size + sets.b.size);
    }
  });

  it('sums a value as zlib does', () => {
    fc.assert(
      fc.property(fc.uint8Array({ minLength: 1, maxLength: 300, size: 'max' }), (bytes) => {
        const sum = valueChecksum(new DataView(bytes.buffer), 1, bytes.length);
        expect(sum >>> 0).toBe(crc32(bytes.subarray(1)));
      }),
      { seed: 1, numRuns: 300 },
    );
  });
});
