import { cpSync } from 'node:fs';
import { createSystem, defineActor, fanIn, fanOut } from 'postlane';
import { expect, it } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { Account, balanceOf, collect, gate, seenBy } from './systems.ts';

// Users' stores look like this one. Never write it again: add a new one beside it.
it('opens a store that version 1 wrote', async () => {
  const directory = temporaryDirectory();
  cpSync(new URL('stored/v1', import.meta.url), directory, { recursive: true });
  gate('fixture')();
  const carried: unknown[] = [];
  const start = (switchboard: any) => {
    switchboard.courier = {
      carry: async (node: string, { parcels }: any) => carried.push(node, parcels.length),
    };
    return switchboard.adopt(() => true);
  };
  const open = async () => ({ store: await openFileStore(directory), start });
  await using system: any = await createSystem({
    store: { options: {}, open },
    actors: [Account],
    logger: false,
  });
  const [alice, waiting, totals] = ['alice', 'waiting', 'totals'].map((key) =>
    system.entity(Account, key),
  );

  const named = await system.lookup(Account, 'named');
  expect(await named.ask('read')).toMatchObject({ key: 'spawned' });
  expect((await seenBy(alice))[0]).toBe(named);
  expect(await alice.ask('rows')).toEqual(
    new Map<unknown, unknown>([
      ['text', new Date(0)],
      [7n, new Set([1])],
    ]),
  );
  expect(await alice.ask('deposit', 100, { id: 'payment' })).toBe(100);
  expect(await alice.ask('deposit', 5, { id: { sender: 'till', seq: 1 } })).toBe(105);
  expect(await alice.ask('deposit', 1, { id: { sender: 'till', seq: 2 } })).toBe(106);
  expect(await collect(system.failures())).toMatchObject([
    { address: 'Account/poor', payload: 'kept', error: { message: 'no funds' } },
  ]);
  await expect.poll(() => seenBy(waiting)).toEqual(['mail', 'timer']);
  await expect.poll(() => carried).toEqual(['elsewhere', 2]);

  const Echo = defineActor({ name: 'Echo', on: { echo: (input: number) => input } });
  const pool = await system.pool(Echo, { size: 1, place: 'here' });
  await (fanIn as any)((fanOut as any)(pool, 'echo', [1, 2, 4]), totals, 'deposit', { job: 'job' });
  expect(await balanceOf(totals)).toBe(7);
});
