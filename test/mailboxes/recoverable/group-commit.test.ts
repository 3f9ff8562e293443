import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { GroupCommit } from '../../../dist/mailboxes/recoverable/group-commit.js';
import { SimulatedDisk } from '../../support/simulated-disk.ts';
import { modelOf, text } from '../../support/store-model.ts';

const value = Buffer.from('value');

async function setUp(hooks = {}) {
  const disk = new SimulatedDisk();
  const writer = new GroupCommit(await openFileStore(disk), hooks);
  Object.assign(disk.counts, { reads: 0, writes: 0, syncs: 0 });
  return { disk, writer };
}

describe('group commit', () => {
  it('takes one write and one sync for a lone change, or for 256 at once', async () => {
    const { disk, writer } = await setUp();
    await writer.sync(writer.put('a', 0, 0, value));
    expect(disk.counts).toEqual({ reads: 0, writes: 1, syncs: 1 });
    await Promise.all(
      Array.from({ length: 256 }, async (_, i) => {
        await writer.sync(writer.put(`${i}`, 1, 0, value));
        await writer.sync(writer.delete(`${i}`, 1, 0));
      }),
    );
    expect(disk.counts).toEqual({ reads: 0, writes: 3, syncs: 3 });
    expect(writer.latency.count).toBe(3);
  });

  it('touches no disk for an empty poll, a missing key or an empty batch', async () => {
    const { disk, writer } = await setUp();
    expect(await writer.scan('a', 0, { limit: 1, maxBytes: 1 })).toEqual([]);
    expect(await writer.get('a', 0, 'id')).toBeUndefined();
    expect([writer.lacks('a', 0), writer.lacks('a', 0, 'id')]).toEqual([true, true]);
    await writer.sync(writer.request());
    expect(disk.counts).toEqual({ reads: 0, writes: 0, syncs: 0 });
  });

  it('gathers what arrives during a commit, and acknowledges nothing early', async () => {
    const reached: number[] = [];
    const { disk, writer } = await setUp({ durable: (ticket: number) => reached.push(ticket) });
    const resume = disk.stall();
    const tickets = [];
    for (let key = 0; key < 5; key++) {
      tickets.push(writer.put('a', 0, `id ${key}`, value));
      await nextTurn();
    }
    const read = writer.get('a', 0, 'id 4');
    expect(tickets).toEqual([1, 2, 2, 2, 2]);
    expect([writer.lacks('a', 0, 'id 0'), writer.lacks('a', 0, 'id 4')]).toEqual([false, false]);
    expect(writer.congested).toBe(false);
    writer.put('b', 0, 0, Buffer.alloc(2 ** 23));
    expect([writer.congested, writer.lacks('b', 0), reached]).toEqual([true, false, []]);
    resume();
    expect(text(await read)).toBe('value');
    expect([writer.congested, reached]).toEqual([false, [1, 2]]);
  });

  it('lets a writer add to the batch as it closes', async () => {
    let ticket = 0;
    const { disk, writer } = await setUp({
      closing() {
        ticket = writer.put('a', 0, 0, value);
      },
    });
    expect(await writer.sync(writer.request()).then(() => ticket)).toBe(1);
    expect(await modelOf(await openFileStore(disk.crash()))).toEqual(
      new Map([['["a",0,0]', 'value']]),
    );
  });

  it('fails for good, and tells everyone who waits', async () => {
    const failures: unknown[] = [];
    const { disk, writer } = await setUp({ failed: (error: unknown) => failures.push(error) });
    disk.plan.failAt = { step: disk.steps + 2, code: 'EIO' };
    const first = writer.sync(writer.put('a', 0, 0, value));
    await nextTurn();
    const second = writer.sync(writer.put('a', 0, 1, value));
    const results = await Promise.allSettled([first, second]);
    expect(results).toMatchObject([{ reason: writer.failure }, { reason: writer.failure }]);
    await expect(writer.sync(writer.put('a', 0, 2, value))).rejects.toBe(writer.failure);
    await expect(writer.close()).rejects.toMatchObject({ code: 'STORE_FAILED' });
    expect([failures, writer.durable, disk.openFiles]).toEqual([[writer.failure], 0, 0]);
  });

  it.each([
    [0, -1],
    [0, 0.5],
    [0, Number.NaN],
    [16, 0],
  ])('commits no part of a batch with space %d and key %d', async (space, key) => {
    const { disk, writer } = await setUp();
    writer.put('a', 0, 0, value);
    writer.put('a', space, key, value);
    await nextTurn();
    await expect(writer.close()).rejects.toMatchObject({ code: 'BAD_OPTION' });
    expect(disk.counts.writes).toBe(0);
  });
});
