import { join } from 'node:path';
import { createSystem, fileStore } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { describe, expect, it, onTestFinished } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { takeWholeStore } from '../../../dist/runtime/cluster/local-member.js';
import { settingsOf } from '../../../dist/runtime/cluster/options.js';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { usePostgres } from '../../support/postgres.ts';
import { SimulatedDisk } from '../../support/simulated-disk.ts';
import { batchOf, text } from '../../support/store-model.ts';
import { postlane } from '../cli/command.ts';
import {
  bytesOf,
  cutShort,
  failure,
  KINDS,
  mail,
  parcel,
  Shelf,
  type Stored,
  withoutFields,
  write,
} from './damage.ts';
import { boot, collect } from './systems.ts';

const postgres = usePostgres();
const TINY = { firstSegmentBytes: 16_384, segmentBytes: 16_384, checkpointBytes: 16_384 };
const CORRUPT = { code: 'STORE_CORRUPT' };
const ROT = 'this is where it rots';
const rotting = (record: Stored): [Stored, Buffer] => [record, Buffer.from(ROT)];

async function start(store: any) {
  const system: any = await createSystem({ actors: [Shelf], logger: false, store });
  onTestFinished(() => system.shutdown());
  return system;
}

/** A disk on which the value that holds `ROT` lies behind a checkpoint, and fails its checksum. */
async function rottenDisk(fill: (store: any) => Promise<void>) {
  const disk = new SimulatedDisk();
  const store = await openFileStore(disk, TINY);
  await fill(store);
  await store.commit(batchOf(['put', 'filler', 7, 0, 'x'.repeat(40_000)]));
  await store.idle();
  await store.close();
  const image = disk.image();
  const file = Object.values(image).find((bytes) => Buffer.from(bytes).includes(ROT))!;
  file[Buffer.from(file).indexOf(ROT)] ^= 1;
  return new SimulatedDisk({ image });
}

async function onFiles(...items: any[]) {
  const directory = temporaryDirectory();
  const store = await openFileStore(directory, { firstSegmentBytes: 65_536 });
  await write(store, 'Shelf/hit', ...items);
  await store.close();
  return directory;
}

async function inPostgres(fill: (store: any) => Promise<void>) {
  const schema = postgres.newSchema();
  const { store } = await takeWholeStore(postgres.pool, settingsOf('test', { schema }));
  await fill(store);
  await store.close();
  return { schema, store: postgresStore(postgres.pool, { schema }) };
}

/** Each starts a system whose actor `hit` has the records `sound`, and `damaged` in ruins. */
const WAYS: Record<string, (damaged: Stored, ...sound: Stored[]) => Promise<any>> = {
  async 'fails its checksum'(damaged, ...sound) {
    const disk = await rottenDisk((store) => write(store, 'Shelf/hit', ...sound, rotting(damaged)));
    return (await boot(disk, { actors: [Shelf] })).system;
  },
  'does not decode': async (damaged, ...sound) =>
    start(fileStore(await onFiles(...sound, withoutFields(damaged)))),
  'has fields of another shape': async (damaged, ...sound) =>
    start(fileStore(await onFiles(...sound, [damaged, bytesOf([0, 0, 'text'])]))),
  async 'PostgreSQL cannot read'(damaged, ...sound) {
    const large = [damaged, Buffer.alloc(10_000)] as [Stored, Buffer];
    const { schema, store } = await inPostgres((store) =>
      write(store, 'Shelf/hit', ...sound, large),
    );
    const query = await postgres.session(schema);
    const [{ toast }] = await query(
      `SELECT reltoastrelid::regclass AS toast FROM pg_class WHERE oid = 'entries'::regclass`,
    );
    const setKind = (kind: string) =>
      `UPDATE pg_class SET relkind = '${kind}' WHERE oid = '${toast}'::regclass`;
    const addStrayChunk = `INSERT INTO ${toast} SELECT chunk_id, 99, chunk_data FROM ${toast} LIMIT 1`;
    await query(`${setKind('r')}; ${addStrayChunk}; ${setKind('t')}`);
    return start(store);
  },
};

describe.each(Object.entries(WAYS))('a record that %s', (_, startWith) => {
  const { receipt, mark, failure: broken, ...vital } = KINDS;
  const refs = (system: any) => ['hit', 'sound'].map((key) => system.entity(Shelf, key));

  it.each(Object.entries(vital))(
    'stops only its actor, until that is deleted: %s',
    async (_, record) => {
      const [hit, sound] = refs(await startWith(record, KINDS.state));
      const answers = await Promise.allSettled([hit.ask('note', 1), sound.ask('note', 1)]);
      expect(answers).toMatchObject([{ reason: CORRUPT }, { value: 1 }]);
      await expect(hit.ask('seen')).rejects.toThrow(/Shelf\/hit.*deleted/);
      await hit.delete();
      expect([await hit.ask('note', 1), await sound.ask('note', 2)]).toEqual([1, 2]);
    },
  );

  it('refuses only the calls that need it, if it is a receipt or a mark', async () => {
    for (const [record, id] of [
      [receipt, 'an id'],
      [mark, { sender: 'a sender', seq: 8 }],
    ] as const) {
      const [hit] = refs(await startWith(record, KINDS.state));
      const calls = [
        hit.ask('note', 1, { id }),
        hit.outcome(id),
        hit.ask('note', 2, { id: 'new' }),
      ];
      expect(await Promise.allSettled(calls)).toMatchObject([
        { reason: CORRUPT },
        { reason: CORRUPT },
        { value: 2 },
      ]);
    }
  });

  it('is listed beside the other kept failures, and can be discarded', async () => {
    const system = await startWith(broken, failure('a'), failure('z'));
    const kept = await collect(system.failures());
    expect(kept.map(({ payload }) => payload).sort()).toEqual(['a', 'z', undefined]);
    expect(kept[2]).toMatchObject({ messageId: 'broken', error: CORRUPT });
    await expect(kept[2].resend()).rejects.toMatchObject(CORRUPT);
    expect(await kept[2].discard()).toBe(true);
    expect(await collect(system.failures())).toHaveLength(2);
  });

  it('lets the mail ahead of it be handled, and none behind it', async () => {
    const [hit] = refs(await startWith(mail(2, 'b'), mail(1, 'a', 'sa'), mail(3, 'c', 'sc')));
    await expect(hit.ask('seen')).rejects.toMatchObject(CORRUPT);
    expect([await hit.outcome('a'), await hit.outcome('c')]).toMatchObject([
      { status: 'done' },
      { status: 'absent' },
    ]);
  });

  it('does not keep what its actor has sent from arriving', async () => {
    for (const record of [KINDS.state, KINDS.parcel]) {
      const [, sound] = refs(await startWith(record, KINDS.outbox, parcel(1, 'a'), parcel(3, 'c')));
      await expect.poll(() => sound.ask('seen')).toEqual(['a', 'c']);
    }
  });
});

describe('a body that does not decode', () => {
  it('fails the calls that need it, and is not written over', async () => {
    const directory = await onFiles(cutShort(KINDS.state), cutShort(KINDS.receipt));
    for (let starts = 0; starts < 2; starts++) {
      const system = await start(fileStore(directory));
      const hit = system.entity(Shelf, 'hit');
      await expect(hit.ask('note', 1)).rejects.toMatchObject(CORRUPT);
      await expect(hit.outcome('an id')).rejects.toMatchObject(CORRUPT);
      await system.shutdown();
    }
  });

  it('does not keep a node from starting, if it holds a cluster’s receipts', async () => {
    const { store } = await inPostgres((store) =>
      store.commit(batchOf(['put', '#common', 0, 'a', '?'])),
    );
    expect(await (await start(store)).entity(Shelf, 'sound').ask('note', 1)).toBe(1);
  });
});

describe('cleaning', () => {
  it('leaves a damaged value where it is, and moves the rest', async () => {
    const disk = await rottenDisk((store) =>
      store.commit(batchOf(['put', 'a', 0, 0, ROT], ['put', 'a', 0, 1, 'sound'])),
    );
    const store = await openFileStore(disk, TINY);
    onTestFinished(() => store.close());
    await store.commit(batchOf(['drop', 'filler']));
    for (let key = 0; key < 100; key++) {
      await store.commit(batchOf(['put', 'b', 0, key, 'x'.repeat(100)]));
      await store.idle();
    }
    expect(store.counters.valuesMoved).toBeGreaterThan(0);
    expect(text(await store.get('a', 0, 1))).toBe('sound');
    await expect(store.get('a', 0, 0)).rejects.toMatchObject(CORRUPT);
  });
});

describe('what has lost its companion record', () => {
  const STORES = {
    'a file store': async (...items: Stored[]) => fileStore(await onFiles(...items)),
    PostgreSQL: async (...items: Stored[]) =>
      (await inPostgres((store) => write(store, 'Shelf/hit', ...items))).store,
  };

  it.each(Object.entries(STORES))('is there at the first load, in %s', async (_, storeOf) => {
    const rows = await start(await storeOf(KINDS.row, [2, 'sseed', undefined, 'changed']));
    const hit = await rows.lookup(Shelf, 'hit');
    expect(await hit.ask('rows')).toEqual({ key: 'value', seed: 'changed' });

    const system = await start(await storeOf(parcel(5, 'old')));
    const sound = system.entity(Shelf, 'sound');
    await expect.poll(() => sound.ask('seen')).toEqual(['old']);
    await system.entity(Shelf, 'hit').ask('relay', { to: sound, value: 'new' });
    await expect.poll(() => sound.ask('seen')).toEqual(['old', 'new']);
  });

  it('is made whole by salvage, while dump and verify name the damage and go on', {
    tags: ['long'],
  }, async () => {
    const directory = await onFiles(
      withoutFields(mail(1, 'lost', 'slost')),
      [4, 'slost', ['queued', 0]],
      [4, 'n1:till', ['queued', 0]],
      mail(2, 'kept', 'skept'),
      KINDS.outbox,
    );
    const store = await openFileStore(directory);
    // It has seen numbers that the sender no longer remembers.
    await write(store, 'Shelf/sound', [4, 'oan outbox', 9]);
    await store.close();
    const dump = await postlane(['store', 'dump', directory]);
    expect([dump.code, dump.stdout, dump.stderr]).toEqual([
      1,
      expect.stringContaining('"kept"'),
      expect.stringContaining('Skipped a record of "Shelf/hit"'),
    ]);
    expect((await postlane(['store', 'verify', directory])).stdout).toContain('does not decode');

    const target = join(temporaryDirectory(), 'salvaged');
    await postlane(['store', 'salvage', directory, target]);
    const system = await start(fileStore(target));
    const [hit, sound] = ['hit', 'sound'].map((key) => system.entity(Shelf, key));
    for (const id of ['kept', 'lost']) await hit.ask('note', id, { id });
    expect(await hit.ask('seen')).toEqual(['kept', 'lost']);
    expect(await hit.outcome({ sender: 'till', seq: 1 })).toMatchObject({ error: CORRUPT });
    await hit.ask('relay', { to: sound, value: 'new' });
    await expect.poll(() => sound.ask('seen')).toEqual(['new']);
  });
});
