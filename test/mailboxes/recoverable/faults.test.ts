import { crc32 } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { copyStore } from '../../../dist/mailboxes/recoverable/copy.js';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import {
  readFileStore,
  salvageFileStore,
  verifyFileStore,
} from '../../../dist/mailboxes/recoverable/file/inspect.js';
import { campaign } from '../../support/campaign.ts';
import { seeded } from '../../support/random.ts';
import { type DiskImage, SimulatedDisk, TINY } from '../../support/simulated-disk.ts';
import { applied, batchOf, type Model, modelOf, randomChanges } from '../../support/store-model.ts';

/** Commits until something fails. `allowed` is what was acknowledged, and that with one more. */
async function work(disk: SimulatedDisk, commits: number, tuning = TINY) {
  const random = seeded(7);
  let allowed: Model[] = [new Map()];
  let store;
  try {
    store = await openFileStore(disk, tuning);
    for (let i = 0; i < commits; i++) {
      const changes = randomChanges(random);
      allowed = [allowed[0], applied(allowed[0], changes)];
      await store.commit(batchOf(...changes));
      allowed = [allowed[1]];
    }
    await store.idle();
    return { store, allowed };
  } catch (error: any) {
    return { store, allowed, error };
  }
}

async function contentsOf(disk: SimulatedDisk) {
  const store = await openFileStore(disk, TINY);
  const model = await modelOf(store);
  await store.close();
  return model;
}

async function closedStore(commits: number, tuning = TINY) {
  const disk = new SimulatedDisk();
  const { store, allowed } = await work(disk, commits, tuning);
  await store.close();
  return { image: disk.image(), model: allowed[0] };
}

async function expectRefusal(image: DiskImage, code: string, words: string) {
  const disk = new SimulatedDisk({ image });
  const refusal = { code, message: expect.stringContaining(words) };
  await expect(openFileStore(disk, TINY)).rejects.toMatchObject(refusal);
  // Not STORE_LOCKED: the first attempt let go.
  await expect(readFileStore(disk)).rejects.toMatchObject(refusal);
  expect([disk.steps, disk.openFiles]).toEqual([0, 0]);
}

async function salvaged(image: DiskImage) {
  const disk = new SimulatedDisk({ image });
  const { reader, problems } = await salvageFileStore(disk);
  const target = await openFileStore(new SimulatedDisk(), TINY);
  await copyStore(reader, target);
  await reader.close();
  expect(disk.steps).toBe(0);
  return { problems, model: await modelOf(target) };
}

/** Eight frames, each of one block and one key, in segments of four blocks. */
async function eightFrames() {
  const disk = new SimulatedDisk();
  const store = await openFileStore(disk, { ...TINY, checkpointBytes: 2 ** 30 });
  for (let key = 0; key < 8; key++) {
    await store.commit(batchOf(['put', 'a', 0, key, `value ${key}`]));
    for (let i = 0; i < 100; i++) await disk.list();
  }
  await store.close();
  return disk.image();
}

function locate(image: DiskImage, words: string) {
  const name = Object.keys(image).find((each) => Buffer.from(image[each]).includes(words))!;
  return { name, at: Buffer.from(image[name]).indexOf(words) };
}

const nameOf = (image: DiskImage, prefix: string) =>
  Object.keys(image)
    .filter((name) => name.startsWith(prefix))
    .sort()[0];

describe('a file store on a failing disk', () => {
  campaign(
    'stops at an I/O error in one step in %i, and loses nothing then or later',
    { short: 5, long: 1 },
    async (stride) => {
      const healthy = new SimulatedDisk();
      await work(healthy, 30);
      for (let step = 1; step <= healthy.steps; step += stride) {
        const disk = new SimulatedDisk({ failAt: { step, code: 'EIO' } });
        const { store, allowed, error } = await work(disk, 50);
        expect(error, `step ${step}`).toMatchObject({
          code: 'STORE_FAILED',
          cause: { code: 'EIO' },
        });
        if (store) await expect(store.commit(batchOf(['drop', 'cold']))).rejects.toBe(error);
        await store?.close();
        expect(disk.openFiles).toBe(0);
        expect(allowed).toContainEqual(await contentsOf(disk.afterPowerLoss()));
        // Without a reboot, the page cache still shows what the failed sync left unwritten.
        const reopened = await contentsOf(disk);
        expect(allowed).toContainEqual(reopened);
        expect(await contentsOf(disk.crash()), `step ${step}`).toEqual(reopened);
      }
    },
  );

  it('says that the disk is full, and carries on once it is not', async () => {
    for (let capacityBytes = 1000; capacityBytes < 100_000; capacityBytes += 4999) {
      const disk = new SimulatedDisk({ capacityBytes });
      const { store, allowed, error } = await work(disk, 200);
      expect(error.code).toBe('STORE_FAILED');
      expect(error.message).toContain('The disk is full');
      await store?.close();
      disk.plan.capacityBytes = undefined;
      expect(allowed).toContainEqual(await contentsOf(disk));
    }
  });
});

describe('a damaged file store', () => {
  it.each([0, 1, 2, 3, 4, 5, 6, 7])('is refused for frame %i, and salvaged', async (key) => {
    const image = await eightFrames();
    const { name, at } = locate(image, `value ${key}`);
    image[name][at] ^= 1;
    const where = `${name} at offset ${at - (at % 4096)}`;
    await expectRefusal(image, 'STORE_CORRUPT', where);
    const { problems, model } = await salvaged(image);
    expect(problems).toEqual([expect.stringContaining(where)]);
    expect([model.size, model.has(`["a",0,${key}]`)]).toEqual([7, false]);
  });

  it('is refused for a missing segment', async () => {
    for (const [image, name] of [
      [await eightFrames(), 'segment-0000000002'],
      [(await closedStore(60)).image, undefined],
    ] as const) {
      const missing = name ?? nameOf(image, 'segment');
      delete image[missing];
      await expectRefusal(image, 'STORE_CORRUPT', missing);
      expect((await salvaged(image)).problems.join()).toContain(missing);
    }
  });

  it('fails only the reads of a value that rotted behind the checkpoint', async () => {
    const disk = new SimulatedDisk();
    let store = await openFileStore(disk, TINY);
    await store.commit(batchOf(['put', 'a', 0, 1, 'rotting'], ['put', 'a', 0, 2, 'sound']));
    await store.commit(batchOf(['put', 'b', 0, 0, 'x'.repeat(40_000)]));
    await store.idle();
    await store.close();
    const image = disk.image();
    expect(await verifyFileStore(disk)).toMatchObject({ problems: [], values: 3, bytes: 40_012 });
    const { name, at } = locate(image, 'rotting');
    image[name][at + 3] ^= 1;
    store = await openFileStore(new SimulatedDisk({ image }), TINY);
    await expect(store.get('a', 0, 1)).rejects.toMatchObject({
      code: 'STORE_CORRUPT',
      message: expect.stringContaining(`${name} at offset ${at}`),
    });
    expect(await store.get('a', 0, 2)).toHaveLength(5);
    const { problems, model } = await salvaged(image);
    expect(problems).toEqual([expect.stringContaining("owner 'a', space 0, key 1")]);
    expect([...model.keys()]).toEqual(['["a",0,2]', '["b",0,0]']);
  });

  it.each(['root-0', 'root-1'])('loses nothing with %s, and mends it', async (name) => {
    for (let commits = 0; commits < 60; commits += 6) {
      const { image, model } = await closedStore(commits);
      image[name][50] ^= 1;
      const disk = new SimulatedDisk({ image });
      expect(await contentsOf(disk)).toEqual(model);
      const mended = disk.image();
      delete mended[name === 'root-0' ? 'root-1' : 'root-0'];
      expect(await contentsOf(new SimulatedDisk({ image: mended }))).toEqual(model);
    }
  });

  it.each(['root', 'index'])('is salvaged from its segments with no %s', async (prefix) => {
    const { image, model } = await closedStore(60);
    for (const name in image) if (name.startsWith(prefix)) image[name][50] ^= 1;
    await expectRefusal(image, 'STORE_CORRUPT', `/${prefix}-`);
    const result = await salvaged(image);
    expect(result.problems.join()).toContain('deleted values may have come back');
    expect(Object.fromEntries(result.model)).toMatchObject(Object.fromEntries(model));
  });

  it('does not take a copy of its own frames, inside a torn one, for damage', async () => {
    const disk = new SimulatedDisk();
    const store = await openFileStore(disk, { ...TINY, firstSegmentBytes: 65_536 });
    const frame = Buffer.from(disk.image()['segment-0000000001']).toString('latin1', 0, 4096);
    // A header and this record's own 16 bytes come first.
    await store.commit(batchOf(['put', 'a', 0, 0, ' '.repeat(4096 - 48 - 16) + frame]));
    const image = disk.image();
    const segment = image['segment-0000000001'];
    expect(segment.subarray(8192, 12_288)).toEqual(segment.subarray(0, 4096));
    segment.fill(0, 4096, 4608);
    expect(await contentsOf(new SimulatedDisk({ image }))).toEqual(new Map());
  });
});

describe('a file store in an unknown format', () => {
  function setVersion(file: Uint8Array, offset: number) {
    const frame = Buffer.from(file.buffer, file.byteOffset + offset);
    frame.writeUInt16LE(2, 12);
    frame.writeUInt32LE(crc32(frame.subarray(8, 48 + frame.readUInt32LE(8))), 4);
  }

  it.each([
    ['root-0', 0],
    ['root-1', 0],
    ['segment-0000000002', 4096],
  ])('is refused for %s', async (name, offset) => {
    const image = await eightFrames();
    setVersion(image[name], offset);
    await expectRefusal(image, 'STORE_FORMAT', `${name} at offset ${offset}: format version 2`);
  });

  it('is refused when its roots are checked in some other way', async () => {
    const image = await eightFrames();
    image['root-0'][12] = image['root-1'][12] = 9;
    await expectRefusal(image, 'STORE_FORMAT', 'format version 9');
  });
});
