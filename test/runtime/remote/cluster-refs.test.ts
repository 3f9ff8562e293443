import { fileStore } from 'postlane';
import { postgresStore } from 'postlane/postgres';
import { expect, it } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { usePostgres } from '../../support/postgres.ts';
import { Account, Log, startNode } from './nodes.ts';

const postgres = usePostgres();

it('keeps stores apart in calls on a ref from before its node joined a cluster', async () => {
  const withFiles = () => ({ store: fileStore(temporaryDirectory()) });
  const [before, b] = await Promise.all(['a', 'b'].map((name) => startNode(name, {}, withFiles())));
  await b.connect(before.url);
  await (await before.spawn(Log, { name: 'log' })).ask('add', before.entity(Account, 'alice'));
  const [alice] = await (await b.lookup(Log, 'log', { node: 'a' })).ask('items');
  const { port } = new URL(before.url);
  await before.shutdown();
  const store = postgresStore(postgres.pool as any, { schema: postgres.newSchema() });
  const a = await startNode('a', { listen: { port: Number(port) } }, { store });
  await b.connect(a.url);
  const member = a.entity(Account, 'alice');

  await member.ask('keep', a.entity(Account, 'bob'));
  const { kept: theirs } = await alice.ask('books');
  await expect(theirs.ask('books')).rejects.toThrow(/only its members/);
  await alice.ask('keep', theirs);
  expect((await member.ask('books')).kept).toBe(a.entity(Account, 'bob'));

  const own = b.entity(Account, 'bob');
  await alice.ask('keep', own);
  const { kept } = await member.ask('books');
  await expect(kept.ask('books')).rejects.toThrow(/is in the store of node "b"/);
  expect((await alice.ask('books')).kept).toBe(own);
});
