import fc from 'fast-check';
import { describe, expect, it, onTestFinished } from 'vitest';
import { copyStore } from '../../dist/mailboxes/recoverable/copy.js';
import { GroupCommit } from '../../dist/mailboxes/recoverable/group-commit.js';
import type { Key, Store } from '../../mailboxes/recoverable/store.ts';
import { seeded } from './random.ts';
import { applied, batchOf, type Change, modelOf, randomChanges, text } from './store-model.ts';

export interface StoreSubject {
  /** Sets up an empty store. The result opens it, again after each close. */
  create(): Promise<() => Promise<Store>> | (() => Promise<Store>);
  /** The largest value to try. */
  largeBytes?: number;
}

const ALL = { limit: 10_000, maxBytes: 2 ** 30 };
const AWKWARD = [
  '',
  '\0',
  'a\0b',
  '../x',
  `'"; --\\`,
  '\ud800',
  '\udc00',
  '\ufffd',
  '😀',
  'ÿ',
  '1',
];

async function ownersOf(store: Store, space?: number) {
  const owners: string[] = [];
  for await (const some of store.owners(space)) owners.push(...some);
  return owners.sort();
}

/** What every `Store` must do. */
export function storeContract(name: string, { create, largeBytes = 2 ** 20 }: StoreSubject) {
  async function setUp() {
    const open = await create();
    let store = await open();
    onTestFinished(() => store.close());
    const reopen = async () => {
      await store.close();
      store = await open();
      return store;
    };
    return { store, reopen };
  }

  describe(`${name} keeps the store contract`, () => {
    it('applies the changes of a batch in order, and keeps them', async () => {
      const { store, reopen } = await setUp();
      const first: Change[] = [
        ['put', 'a', 0, 1, 'old'],
        ['put', 'a', 15, 'k', 'old'],
        ['put', 'ab', 0, 1, 'other'],
      ];
      const second: Change[] = [
        ['put', 'a', 1, 1, 'dropped'],
        ['drop', 'a'],
        ['put', 'a', 0, 2, 'one'],
        ['put', 'a', 0, 2, 'two'],
        ['put', 'a', 0, 3, 'deleted'],
        ['delete', 'a', 0, 3],
        ['delete', 'a', 0, 4],
        ['put', 'a', 0, 4, ''],
        ['drop', 'nobody'],
      ];
      await store.commit(batchOf(...first));
      await store.commit(batchOf(...second));
      const expected = new Map([
        ['["a",0,2]', 'two'],
        ['["a",0,4]', ''],
        ['["ab",0,1]', 'other'],
      ]);
      expect(await modelOf(store)).toEqual(expected);
      expect(await modelOf(await reopen())).toEqual(expected);
    });

    it('keeps owners and keys whole and apart, whatever they contain', async () => {
      const { store, reopen } = await setUp();
      const long = Array.from({ length: 3000 }, (_, i) => String.fromCharCode((i * 7919) % 65536));
      const names = [...AWKWARD, long.join(''), `${long.join('')}!`];
      const keys: Key[] = [...names, 0, 1, 2 ** 32, Number.MAX_SAFE_INTEGER];
      const changes = names.flatMap((owner, i) =>
        keys.map((key, j): Change => ['put', owner, 2, key, `${i} ${j}`]),
      );
      await store.commit(batchOf(...changes));
      const again = await reopen();
      expect(await modelOf(again)).toEqual(applied(new Map(), changes));
      for (const [i, owner] of names.entries()) {
        expect(text(await again.get(owner, 2, owner))).toBe(`${i} ${i}`);
      }
      expect(await again.get('', 2, 'missing')).toBeUndefined();
      expect(await again.get('', 3, '')).toBeUndefined();
    });

    it('pages through numbers in order and then strings, while they are deleted', async () => {
      const { store } = await setUp();
      const numbers = Array.from({ length: 700 }, (_, i) => ((i * 311) % 700) * 2 ** 30);
      const strings = Array.from({ length: 300 }, (_, i) => `id-${i}`);
      const puts = [...strings, ...numbers].map((key): Change => ['put', 'a', 1, key, `${key}`]);
      await store.commit(batchOf(...puts));
      expect(await store.extent('a', 1)).toEqual({ count: 1000, last: 699 * 2 ** 30 });
      const seen: Key[] = [];
      for (;;) {
        const page = await store.scan('a', 1, { ...ALL, after: seen.at(-1), limit: 90 });
        if (page.length === 0) break;
        expect(page.length).toBeLessThanOrEqual(90);
        expect(page.map(({ value }) => text(value))).toEqual(page.map(({ key }) => `${key}`));
        seen.push(...page.map(({ key }) => key));
        await store.commit(batchOf(['delete', 'a', 1, seen.at(-1)!]));
      }
      expect(seen.slice(0, 700)).toEqual(numbers.sort((a, b) => a - b));
      expect(seen.slice(700).sort()).toEqual(strings.sort());
      expect(await store.extent('a', 0)).toEqual({ count: 0, last: undefined });
    });

    it('limits a page by bytes, but always returns its first entry', async () => {
      const { store } = await setUp();
      await store.commit(batchOf(...[1, 2, 3].map((n): Change => ['put', 'a', 0, n, 'four'])));
      expect(await store.scan('a', 0, { limit: 9, maxBytes: 1 })).toHaveLength(1);
      expect(await store.scan('a', 0, { limit: 9, maxBytes: 11 })).toHaveLength(2);
    });

    it('lists the owners with anything in a space, reading no value', async () => {
      const { store, reopen } = await setUp();
      await store.commit(
        batchOf(
          ['put', 'a', 0, 0, 'x'],
          ['put', 'a', 1, 0, 'x'],
          ['put', 'a', 1, 1, 'x'],
          ['put', 'b', 0, 0, 'x'],
          ['put', 'b', 1, 0, 'x'],
          ['put', 'c', 1, 0, 'x'],
          ['put', 'd', 1, 0, 'x'],
        ),
      );
      await store.commit(batchOf(['delete', 'b', 1, 0], ['drop', 'd']));
      expect(await ownersOf(store, 1)).toEqual(['a', 'c']);
      const again = await reopen();
      expect(await ownersOf(again, 1)).toEqual(['a', 'c']);
      expect(await ownersOf(again, 2)).toEqual([]);
      expect(await ownersOf(again)).toEqual(['a', 'b', 'c']);
      expect(again.counters.valuesRead).toBe(0);
    });

    it('never says that it lacks what it holds', async () => {
      const { store, reopen } = await setUp();
      await store.commit(batchOf(['put', 'a', 3, 'id', ''], ['put', 'a', 3, 7, '']));
      const answers = (each: Store) => [undefined, 'id', 7].map((key) => each.lacks('a', 3, key));
      expect(answers(store)).toEqual([false, false, false]);
      expect(answers(await reopen())).toEqual([false, false, false]);
    });

    it('expires nothing early, and nothing that was put again for good', async () => {
      const { store, reopen } = await setUp();
      await store.commit(
        batchOf(['put', 'a', 0, 1, 'x', 101], ['put', 'a', 0, 2, 'x', 50], ['put', 'a', 0, 3, 'x']),
      );
      await store.commit(batchOf(['put', 'a', 0, 2, 'x']));
      await store.expire(100);
      const entries = await (await reopen()).scan('a', 0, ALL);
      expect(entries.map(({ expiresAt }) => expiresAt)).toEqual([101, 0, 0]);
    });

    it('holds a large value, and has its own copy of the batch', async () => {
      const { store, reopen } = await setUp();
      const value = Buffer.alloc(largeBytes, 'a pattern of prime length 29.');
      const batch = batchOf();
      batch.put('a', 0, 0, value);
      await store.commit(batch);
      batch.bytes.fill(0);
      expect(value.equals((await store.get('a', 0, 0))!)).toBe(true);
      await store.commit(batchOf(['put', 'a', 0, 1, 'after']));
      const again = await reopen();
      expect(value.equals((await again.get('a', 0, 0))!)).toBe(true);
      expect(text(await again.get('a', 0, 1))).toBe('after');
    });

    it('takes one barrier a commit, and none to read', async () => {
      const { store } = await setUp();
      await store.commit(batchOf(['put', 'a', 0, 0, 'x'], ['put', 'b', 0, 0, 'y']));
      const { writes } = store.counters;
      await store.get('a', 0, 0);
      await store.scan('b', 0, ALL);
      await store.scan('b', 1, ALL);
      expect(store.counters).toMatchObject({ syncs: 1, writes, valuesWritten: 2, valuesRead: 2 });
    });

    it('shows a reader only whole batches while commits go on', async () => {
      const { store } = await setUp();
      const reads: Promise<string[]>[] = [];
      for (let round = 0; round < 40; round++) {
        const puts = [0, 1, 2].map((key): Change => ['put', 'a', 0, key, `${round}`]);
        const committed = store.commit(batchOf(...puts));
        reads.push(store.scan('a', 0, ALL).then((page) => page.map(({ value }) => text(value)!)));
        await committed;
      }
      for (const [round, values] of (await Promise.all(reads)).entries()) {
        if (round === 0 && values.length === 0) continue;
        expect(values).toEqual([values[0], values[0], values[0]]);
        expect(Number(values[0])).toBeGreaterThanOrEqual(round - 1);
      }
    });

    it('agrees with a map, under group commit and across reopening', async () => {
      const subject = await setUp();
      let { store } = subject;
      let model = new Map<string, string>();
      await fc.assert(
        fc.asyncProperty(fc.noShrink(fc.integer()), async (seed) => {
          const random = seeded(seed);
          const writer = new GroupCommit(store as any);
          for (let round = 0; round < 25; round++) {
            const changes = randomChanges(random);
            for (const [kind, owner, space, key, value] of changes) {
              if (kind === 'put') writer.put(owner, space, key, Buffer.from(value));
              else if (kind === 'delete') writer.delete(owner, space, key);
              else writer.drop(owner);
            }
            model = applied(model, changes);
            const [, owner, space = 0, key = 0] = changes[0];
            const expected = model.get(JSON.stringify([owner, space, key]));
            if (writer.lacks(owner, space, key)) expect(expected).toBeUndefined();
            if (random() < 0.7) expect(text(await writer.get(owner, space, key))).toBe(expected);
          }
          await writer.close();
          store = await subject.reopen();
          expect(await modelOf(store)).toEqual(model);
        }),
        { seed: 4, numRuns: 6 },
      );
    });

    it('can be copied, but only into an empty store', async () => {
      const [{ store: source }, { store: target }] = [await setUp(), await setUp()];
      const changes = AWKWARD.map((owner, i): Change => ['put', owner, i, owner, 'value', i]);
      await source.commit(batchOf(...changes));
      const copy = () => copyStore(source as any, target as any);
      expect(await copy()).toEqual({ values: changes.length, bytes: 5 * changes.length });
      expect(await modelOf(target)).toEqual(applied(new Map(), changes));
      expect((await target.scan(AWKWARD[3], 3, ALL))[0].expiresAt).toBe(3);
      await expect(copy()).rejects.toMatchObject({ code: 'NOT_ALLOWED' });
    });

    it('refuses work once closed', async () => {
      const { store } = await setUp();
      await store.close();
      const refusal = { code: 'STORE_FAILED' };
      await expect(store.commit(batchOf(['drop', 'a']))).rejects.toMatchObject(refusal);
      await expect(store.get('a', 0, 0)).rejects.toMatchObject(refusal);
    });
  });
}
