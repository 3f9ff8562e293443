import { describe, expect, it } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { SimulatedDisk, TINY } from '../../support/simulated-disk.ts';
import { batchOf, type Change, modelOf } from '../../support/store-model.ts';

const MIB = 2 ** 20;

describe('a file store', () => {
  it('levels off in disk use, index size and reading at open, under endless traffic', async () => {
    const disk = new SimulatedDisk();
    const store: any = await openFileStore(disk, TINY);
    const peaks = [];
    for (let era = 0, turn = 0; era < 4; era++) {
      const peak = { disk: 0, readAtOpen: 0, slots: 0, lists: 0 };
      for (let i = 0; i < 600; i++, turn++) {
        await store.commit(
          batchOf(
            ['put', 'actor', 1, turn, 'mail'],
            ['delete', 'actor', 1, Math.max(0, turn - 5)],
            ['put', `entity ${turn % 200}`, 0, 0, 'state'],
            ['put', 'actor', 2, `id ${turn}`, 'reply', turn + 100],
            ['put', `visitor ${turn}`, 1, 0, 'mail'],
            ['delete', `visitor ${turn - 20}`, 1, 0],
          ),
        );
        await store.expire(turn);
        peak.disk = Math.max(peak.disk, disk.usedBytes);
        if (i % 20 > 0) continue;
        const copy = disk.afterKill();
        await openFileStore(copy, TINY);
        peak.readAtOpen = Math.max(peak.readAtOpen, copy.bytesRead);
      }
      peaks.push({ ...peak, slots: store.catalog.slots.end, lists: store.catalog.listsEnd });
    }
    for (const measure of ['disk', 'readAtOpen', 'slots', 'lists'] as const) {
      expect(peaks[3][measure], measure).toBeLessThan(1.3 * peaks[0][measure]);
    }
    expect(store.lacks('actor', 2, 'id 2000')).toBe(true);
    expect(store.lacks('actor', 2, 'id 2300')).toBe(false);
  });

  it('never brings back an older value in place of one that expired', async () => {
    const disk = new SimulatedDisk();
    const store = await openFileStore(disk, TINY);
    const filler: Change = ['put', 'b', 0, 0, 'x'.repeat(40_000)];
    const others = Array.from({ length: 200 }, (_, key): Change => ['put', 'c', 0, key, '']);
    await store.commit(batchOf(['put', 'a', 0, 0, 'older'], filler, ...others));
    await store.idle();
    await store.expire(5);
    await store.commit(batchOf(['put', 'a', 0, 0, 'expiring', 5], filler));
    await store.idle();
    expect(await (await openFileStore(disk.crash(), TINY)).get('a', 0, 0)).toBeUndefined();
  });

  it('checkpoints only what changed, and opens without reading a value', async () => {
    const disk = new SimulatedDisk();
    const tuning = { ...TINY, sliceEntries: 4096 };
    let store = await openFileStore(disk, tuning);
    const put = (key: number): Change => ['put', `entity ${key}`, 0, 0, 's'.repeat(400)];
    const indexBytes = () => disk.image()['index-0000000001'].length;
    await store.commit(batchOf(...Array.from({ length: 20_000 }, (_, key) => put(key))));
    await store.idle();
    const before = indexBytes();
    await store.commit(batchOf(put(1), put(2), ['put', 'filler', 0, 0, 'x'.repeat(MIB)]));
    await store.idle();
    expect([store.counters.checkpoints, indexBytes() - before]).toEqual([2, 4096]);
    const after = disk.crash();
    store = await openFileStore(after, tuning);
    // The 9 MB of values are left alone.
    expect(after.bytesRead).toBeLessThan(before + MIB);
    expect(await store.get('entity 19999', 0, 0)).toHaveLength(400);
  });

  it('serves reads while cleaning moves their values and deletes their segments', async () => {
    const store = await openFileStore(new SimulatedDisk(), TINY);
    let isWriting = true;
    const reading = (async () => {
      while (isWriting) {
        for (const [name, value] of await modelOf(store)) expect(value).toBe(name);
        await new Promise((resolve) => setImmediate(resolve));
      }
    })();
    for (let key = 0; key < 200; key++) {
      await store.commit(batchOf(['put', 'a', 0, key, `["a",0,${key}]`]));
    }
    isWriting = false;
    await reading;
    expect(store.counters.valuesMoved).toBeGreaterThan(100);
  });
});
