import { cpSync } from 'node:fs';
import { createSystem, defineActor, fanIn, fanOut } from 'postlane';
import { expect, it, onTestFinished } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { Account, balanceOf, collect, gate, seenBy } from './systems.ts';

// Users' stores look like these. Never write one again: add a new one beside them.
async function openCopyOf(name: string, actors: any[]) {
  const directory = temporaryDirectory();
  cpSync(new URL(`stored/${name}`, import.meta.url), directory, { recursive: true });
  gate('fixture')();
  const carried: any[] = [];
  let requestRouter: any;
  const start = (given: any) => {
    requestRouter = given;
    given.transport = { carry: async (_: string, { parcels }: any) => carried.push(...parcels) };
    return given.adopt(() => true);
  };
  const open = async () => ({ store: await openFileStore(directory), start });
  const store: any = { options: {}, open };
  const system: any = await createSystem({ store, actors, logger: false });
  onTestFinished(() => system.shutdown());
  return { system, requestRouter, carried };
}

it('opens a store that version 1 wrote', async () => {
  const { system, carried } = await openCopyOf('v1', [Account]);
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
  await expect
    .poll(() => carried.map(({ to }) => to.home.node))
    .toEqual(['elsewhere', 'elsewhere']);

  const Echo = defineActor({ name: 'Echo', on: { echo: (input: number) => input } });
  const pool = await system.pool(Echo, { size: 1, place: 'here' });
  await (fanIn as any)((fanOut as any)(pool, 'echo', [1, 2, 4]), totals, 'deposit', { job: 'job' });
  expect(await balanceOf(totals)).toBe(7);
});

it('opens a store with the kinds of record that the first one lacks', async () => {
  const seen: unknown[] = [];
  const Buyer = defineActor({
    name: 'Buyer',
    on: {
      async buy(shop: any) {
        seen.push(await shop.ask('deposit', 10), this.messageId);
      },
    },
  });
  const { system, requestRouter, carried } = await openCopyOf('v1-rest', [Account, Buyer]);
  const account = (key: string) => system.entity(Account, key);
  const far = { address: 'Account/far', home: { node: 'elsewhere' }, capacity: 9 };

  // The turn was cut short after its ask. It must derive the same id, and get the first answer.
  await expect.poll(() => seen).toEqual([10, 'wF7PKQEuk9hWtMkWlXE-tc']);
  expect(await balanceOf(account('shop'))).toBe(10);
  await expect
    .poll(() => collect(system.failures()))
    .toMatchObject([{ address: 'Account/struck', error: { code: 'POISON_MESSAGE' } }]);
  await expect.poll(() => balanceOf(account('ticker'))).toBeGreaterThan(3);
  await expect.poll(() => carried).toMatchObject([{ seq: 1, id: 'sfar', to: far }]);

  const alice = account('alice');
  await alice.ask('note', 'x'.repeat(200), { id: 'long' });
  const [refs, ...rest] = await seenBy(alice);
  expect([refs[0].address, rest.length]).toEqual([far.address, 1]);
  await expect(refs[1].ask('read')).rejects.toMatchObject({ code: 'ACTOR_STOPPED' });
  expect(await alice.outcome('refused')).toMatchObject({ error: { message: 'no funds' } });

  const named = await system.lookup(Account, 'named');
  await named.ask('note', 'queued', { id: 'queued' });
  expect(await seenBy(named)).toEqual(['queued', 'result', 'retried', 'traced']);

  const to = { address: 'Account/inbox' };
  const parcels = [2, 3].map((seq) => {
    return { seq, to, name: 'note', payload: Uint8Array.of(0x40 + seq), stamp: `p${seq}` };
  });
  await requestRouter.serve({ kind: 'parcels', to, name: 'box', payload: Buffer.of(), parcels });
  expect(await seenBy(account('inbox'))).toEqual([1, 2, 3]);
});
