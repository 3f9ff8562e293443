import { isDeepStrictEqual } from 'node:util';
import { describe, expect, it } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { campaign } from '../../support/campaign.ts';
import { mutant } from '../../support/mutant.ts';
import { seeded } from '../../support/random.ts';
import { SimulatedDisk, TINY } from '../../support/simulated-disk.ts';
import {
  applied,
  batchOf,
  type Change,
  type Model,
  modelOf,
  randomChanges,
} from '../../support/store-model.ts';

type Open = typeof openFileStore;

/** A disk as a crash left it, and what it may hold: all that was acknowledged, or one batch more. */
interface Wreck {
  disk: SimulatedDisk;
  allowed: Model[];
  story: string;
}

/**
 * Opens a wreck, checks it, commits some batches and closes it. Returns the wrecks of a crash at
 * each step of all that, thinned to `share` of them.
 */
async function live(open: Open, wreck: Wreck, commits: number, share: number, seed: number) {
  const { disk, story } = wreck;
  const random = seeded(seed);
  const wrecks: Wreck[] = [];
  let { allowed } = wreck;
  const crash = (when: string) => {
    if (random() >= share) return;
    const plan = { seed: random() * 2 ** 31, shortChance: 0.05 };
    const isKill = random() < 0.3;
    wrecks.push({
      disk: isKill ? disk.afterKill(plan) : disk.afterPowerLoss(plan),
      allowed,
      story: `${story}; ${isKill ? 'killed' : 'power lost'} ${when}`,
    });
  };
  disk.onStep = (operation, name) => crash(`at step ${disk.steps} (${operation} ${name})`);
  const broken = (error: unknown) => {
    throw new Error(`Broken promise: ${story}: ${error}`, { cause: error });
  };
  const store = await open(disk, TINY).catch(broken);
  let model = await modelOf(store).catch(broken);
  if (!allowed.some((each) => isDeepStrictEqual(each, model))) broken('wrong contents');
  // What has been read must stay, though nobody was told that it had committed.
  allowed = [model];
  for (let i = 0; i < commits; i++) {
    const changes = randomChanges(random);
    allowed = [model, applied(model, changes)];
    await store.commit(batchOf(...changes));
    model = allowed[1];
    allowed = [model];
  }
  await store.idle();
  await store.close();
  crash('after closing');
  if (disk.openFiles > 0) broken('files left open');
  return { wrecks, counters: store.counters };
}

const fresh = (seed: number): Wreck => ({
  disk: new SimulatedDisk({ seed, shortChance: 0.05 }),
  allowed: [new Map()],
  story: `seed ${seed}`,
});

/** A crash at one step in `stride`. Each is followed by more work, and a sample of that by two more crashes. */
async function crashEverywhere(open: Open, seed: number, stride = 1) {
  const { wrecks, counters } = await live(open, fresh(seed), 70, 1, seed);
  for (const [i, first] of wrecks.entries()) {
    if (i % stride !== 0) continue;
    const again = await live(open, first, i % 16 === 0 ? 10 : 1, 0.02, seed + i);
    for (const second of again.wrecks) {
      const { wrecks: last } = await live(open, second, 1, 0.02, seed - i);
      for (const third of last) await live(open, third, 0, 0, 0);
    }
  }
  return { crashes: wrecks.length, counters };
}

/** A kill leaves unsynced data for recovery to find; then the power fails at each later step. */
async function crashInRecovery(open: Open, seed: number, stride = 1) {
  const { disk } = fresh(seed);
  const random = seeded(seed);
  const store = await open(disk, TINY);
  const kills: Wreck[] = [];
  let allowed: Model[] = [new Map()];
  disk.onStep = (operation, name) => {
    if (operation !== 'sync' && operation !== 'syncDirectory') return;
    const story = `seed ${seed}; killed at step ${disk.steps} (${operation} ${name})`;
    kills.push({ disk: disk.afterKill(), allowed, story });
  };
  for (let i = 0; i < 18; i++) {
    const changes = randomChanges(random);
    allowed = [allowed[0], applied(allowed[0], changes)];
    await store.commit(batchOf(...changes));
    allowed = [allowed[1]];
  }
  await store.close();
  let crashes = 0;
  for (const [i, kill] of kills.entries()) {
    if (i % stride !== 0) continue;
    for (const wreck of (await live(open, kill, 1, 1, seed + i)).wrecks) {
      await live(open, wreck, 0, 0, 0);
      crashes++;
    }
  }
  return crashes;
}

/** Checkpoints and cleaning are slow here, and the keys that they work on change under them. */
async function crashInUpkeep(open: Open, seed: number) {
  const { disk } = fresh(seed);
  const random = seeded(seed);
  const below = (limit: number) => Math.floor(random() * limit);
  const store = await open(disk, { ...TINY, sliceEntries: 8 });
  disk.readDelay = 40;
  const wrecks: Wreck[] = [];
  let allowed: Model[] = [new Map()];
  disk.onStep = (operation, name) => {
    if (operation !== 'remove' && !name.startsWith('root')) return;
    const story = `seed ${seed}; power lost at step ${disk.steps} (${operation} ${name})`;
    wrecks.push({ disk: disk.afterPowerLoss(), allowed, story });
  };
  for (let i = 0; i < 300; i++) {
    const changes = Array.from({ length: 8 }, (): Change => {
      const owner = `owner ${below(6)}`;
      const key = random() < 0.5 ? below(random() * 40) : `key ${below(random() * 40)}`;
      if (random() < 0.005) return ['drop', owner];
      return random() < 0.3 ? ['delete', owner, 0, key] : ['put', owner, 0, key, `${i}`];
    });
    allowed = [allowed[0], applied(allowed[0], changes)];
    // Now and then a commit is held up, for a checkpoint to overtake.
    disk.delays = random() < 0.3 ? { 'segment-': 60 } : {};
    await store.commit(batchOf(...changes));
    allowed = [allowed[1]];
  }
  await store.close();
  for (const wreck of wrecks) await live(open, wreck, 0, 0, 0);
  return store.counters;
}

const firstSeed = Number(process.env.STORE_SEED ?? 1);
const seeds = Array.from({ length: Number(process.env.STORE_SEEDS ?? 1) }, (_, i) => firstSeed + i);

describe.each(seeds)('a file store that crashes (seed %i)', { timeout: 180_000 }, (seed) => {
  campaign(
    'keeps every acknowledged batch, and no part of another, at one step in %i',
    { short: 5, long: 1 },
    async (stride) => {
      const { crashes, counters } = await crashEverywhere(openFileStore, seed, stride);
      expect(crashes).toBeGreaterThan(250);
      expect(counters.checkpoints).toBeGreaterThan(4);
      expect(counters.valuesMoved).toBeGreaterThan(0);
    },
  );

  it('loses nothing when commits race with checkpoints and cleaning', {
    tags: ['long'],
  }, async () => {
    const { checkpoints, valuesMoved } = await crashInUpkeep(openFileStore, seed);
    expect(checkpoints).toBeGreaterThan(10);
    expect(valuesMoved).toBeGreaterThan(100);
  });

  campaign(
    'survives a second crash at every step of recovery, after one kill in %i',
    { short: 5, long: 1 },
    async (stride) => {
      expect(await crashInRecovery(openFileStore, seed, stride)).toBeGreaterThan(400 / stride);
    },
  );
});

describe('those tests fail without', () => {
  const safeguards = [
    ['the sync of a commit', 'files', 'file.writeDurably(rest, at)', 'file.write(rest, at)'],
    ['the checksum', 'frame', 'crc32(frame.subarray(LENGTH_AT)) !== checksum', 'false'],
    ['the directory sync', 'files', 'await this.disk.syncDirectory();', ''],
    ['the sync of the index', 'checkpoint', 'await files.sync(file);', ''],
  ] as const;

  const load = async (file: string, find: string | RegExp, replace: string): Promise<Open> => {
    const folder = 'mailboxes/recoverable/file';
    const copy = mutant({ file: `${folder}/${file}.js`, find, replace });
    return (await copy.load(`${folder}/file-store.js`)).openFileStore;
  };

  it.each(safeguards)('%s', async (_, file, find, replace) => {
    const open = await load(file, find, replace);
    await expect(crashEverywhere(open, 1)).rejects.toThrow('Broken promise');
  });

  it.each([
    ['the wait for the commit in flight', 'checkpoint', 'await journal.written;', ''],
    ['leaving later changes to the tail', 'checkpoint', '&& isPastOffset', '&& false'],
    ['the record of removals', 'checkpoint', ': catalog.removals;', ': new Batch();'],
    ['the check that a moved value still lives', 'compaction', 'if (isLive && value)', 'if (true)'],
  ])('%s', async (_, file, find, replace) => {
    const open = await load(file, find, replace);
    await expect(crashInUpkeep(open, 1)).rejects.toThrow('Broken promise');
  });

  it('the sync of the tail that recovery found', async () => {
    const open = await load('journal', /(?<=used\);\s+)await files.sync\(file\);/, '');
    await expect(crashInRecovery(open, 1)).rejects.toThrow('Broken promise');
  });
});
