import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { createSystem, defineActor, fileStore } from 'postlane';
import { describe, expect, it } from 'vitest';
import { Batch } from '../../../dist/mailboxes/recoverable/batch.js';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { SimulatedDisk } from '../../support/simulated-disk.ts';
import { Account, balanceOf, boot, gate, range, seenBy } from './systems.ts';

describe('a store that fails', () => {
  it.each(['ENOSPC', 'EIO'] as const)(
    'with %s acknowledges nothing more, and loses nothing',
    async (code) => {
      for (const step of [1, 2]) {
        const { system, disk, events } = await boot();
        const alice = system.entity(Account, 'alice');
        await alice.ask('deposit', 1);
        disk.plan.failAt = { step: disk.steps + step, code };
        const error = await alice
          .ask('deposit', 10, { id: 'x' })
          .catch((caught: unknown) => caught);
        expect(error).toMatchObject({ code: 'STORE_FAILED', delivery: 'unknown' });
        expect(error.message).toMatch(code === 'EIO' ? /EIO/ : /ENOSPC|full/);
        await expect(alice.ask('read')).rejects.toMatchObject({
          code: 'STORE_FAILED',
          delivery: 'not-sent',
        });
        await expect(system.sync()).rejects.toMatchObject({ code: 'STORE_FAILED' });
        expect(() => alice.tell('deposit', 1)).toThrow(error.message);
        expect(events.map(({ type }) => type)).toEqual(['store-failed']);
        await system.shutdown();

        const again = (await boot(disk.crash())).system.entity(Account, 'alice');
        expect(await again.ask('deposit', 10, { id: 'x' })).toBe(11);
      }
    },
  );

  it('to open, for a damaged frame, is left as it was', async () => {
    const { system, disk } = await boot();
    for (const i of range(3)) await system.entity(Account, 'alice').ask('note', `marker-${i}`);
    await system.shutdown();
    const image = disk.image();
    const file = Object.values(image).find((bytes) => Buffer.from(bytes).includes('marker-0'))!;
    file[Buffer.from(file).indexOf('marker-0')] ^= 1;
    const damaged = new SimulatedDisk({ image });
    await expect(boot(damaged)).rejects.toMatchObject({ code: 'STORE_CORRUPT' });
    expect(damaged.steps).toBe(0);
  });

  it('to read a record of an unknown layout says so, and changes nothing', async () => {
    const disk = new SimulatedDisk();
    const store = await openFileStore(disk);
    const batch = new Batch();
    batch.put('Account/alice', 0, 1, Uint8Array.of(2, 0));
    await store.commit(batch);
    await store.close();
    const { system, counters } = await boot(disk);
    await expect(system.entity(Account, 'alice').ask('deposit', 1)).rejects.toMatchObject({
      code: 'STORE_FORMAT',
      message: expect.stringContaining('layout version 2'),
    });
    expect(counters.writes).toBe(0);
  });
});

describe('a stored actor', () => {
  const spec = {
    name: 'Versioned',
    state: () => ({ cents: 0 }),
    on: {
      add(this: any, cents: number) {
        this.state.cents += cents;
        return this.state;
      },
    },
  };

  it('whose definition is missing keeps its mail until the definition is known', async () => {
    const first = await boot();
    const open = gate('missing');
    const alice = first.system.entity(Account, 'alice');
    alice.tell('block', 'missing');
    await alice.send('note', 'kept');
    const second = await first.crash({ actors: [] });
    open();
    await expect
      .poll(() => second.events)
      .toMatchObject([
        { type: 'actor-failed', address: 'Account/alice', error: { code: 'DEFINITION_MISSING' } },
      ]);
    expect(second.counters.writes).toBe(0);
    expect(await seenBy(second.system.entity(Account, 'alice'))).toEqual(['kept']);
  });

  it('of another version is refused unchanged, or migrated once', async () => {
    let booted = await boot();
    const add = async (definition: object, cents: number) => {
      booted = await booted.restart();
      return booted.system.entity(defineActor({ ...spec, ...definition }), 'v').ask('add', cents);
    };
    await add({}, 250);
    await expect(add({ version: 2 }, 1)).rejects.toMatchObject({
      code: 'MIGRATION_MISSING',
      delivery: 'not-sent',
      message: expect.stringContaining('Give it a `migrate`'),
    });
    expect(booted.counters.writes).toBe(0);
    const migrate = (old: any, from: number) => ({ cents: old.cents * 2, from });
    expect(await add({ version: 2, migrate }, 1)).toEqual({ cents: 501, from: 1 });
    expect(await add({ version: 2, migrate }, 1)).toEqual({ cents: 502, from: 1 });
    await expect(add({ migrate }, 1)).rejects.toThrow('Run the newer definition');
    const broken = () => JSON.parse('{');
    await expect(add({ version: 3, migrate: broken }, 1)).rejects.toMatchObject({
      cause: { name: 'SyntaxError' },
    });
    expect(await add({ version: 2 }, 0)).toEqual({ cents: 503, from: 1 });
  });
});

describe('a store in a directory', () => {
  it('has one owner among ten racing openers, and takes any key as only a key', async () => {
    const parent = temporaryDirectory();
    const open = () => createSystem({ store: fileStore(join(parent, 'data')), logger: false });
    const results = await Promise.allSettled(range(10).map(open));
    const winners = results.flatMap((result) =>
      result.status === 'fulfilled' ? [result.value] : [],
    );
    const codes = results.flatMap((result) =>
      result.status === 'rejected' ? [result.reason.code] : [],
    );
    expect(codes).toEqual(Array(9).fill('STORE_LOCKED'));
    await expect(open()).rejects.toMatchObject({ code: 'STORE_LOCKED' });
    const keys = ['../x', '/etc/x', 'a/b', '\0', '\ud800', '__proto__', 'x'.repeat(70_000)];
    for (const [index, key] of keys.entries())
      await (winners[0] as any).entity(Account, key).ask('deposit', index);
    await winners[0].shutdown();

    await using system = await open();
    expect(await Promise.all(keys.map((key) => balanceOf(system.entity(Account, key))))).toEqual([
      ...keys.keys(),
    ]);
    expect(readdirSync(parent)).toEqual(['data']);
  });
});
