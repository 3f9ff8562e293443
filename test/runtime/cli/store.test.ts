import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileStore } from 'postlane';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';
import { usePostgres } from '../../support/postgres.ts';
import { testSystem, upTo } from '../../support/system.ts';
import { Clerk, Till } from './actors.js';
import { launch, postlane, refused, secret, startNode } from './command.ts';

const HOSTILE = 'a\x1b[2J\n\x9b\u202e';

async function using(directory: string, work: (system: any) => Promise<unknown>) {
  const { system } = await testSystem({ store: fileStore(directory), actors: [Till] });
  const result = await work(system);
  await system.shutdown();
  return result;
}

async function stocked(work = async (system: any) => system.entity(Till, 'a').ask('keep', 'coin')) {
  const directory = temporaryDirectory();
  await using(directory, work);
  return directory;
}

const kept = (directory: string, key: string) =>
  using(directory, (system) => system.entity(Till, key).ask('kept'));
const filesOf = (directory: string) =>
  readdirSync(directory).map((name) => [name, readFileSync(join(directory, name), 'latin1')]);
const store = (...args: string[]) => postlane(['store', ...args]);

it('lists, dumps and verifies without a change, and shows users’ text as text', async () => {
  const directory = await stocked(async (system) => {
    const till = system.entity(Till, HOSTILE);
    await till.ask('keep', [7n, new Map([[1, till]]), { $date: -0 }, Buffer.from('hi')], {
      id: 'first',
    });
    await till.ask('file', [12, HOSTILE]);
    till.tell('fragile', HOSTILE);
  });
  const before = filesOf(directory);
  const [list, dump, failures, verify] = [
    await store('list', directory),
    await store('dump', directory),
    await store('failures', directory),
    await store('verify', directory),
  ];
  expect(filesOf(directory)).toEqual(before);
  for (const { code, stdout, stderr } of [list, dump, failures, verify]) {
    expect([code, stderr]).toEqual([0, '']);
    expect(stdout).toMatch(/^[ -~\t\n]+$/);
  }
  const address = `Till/${HOSTILE}`;
  const [cell, ...counts] = list.stdout.split('\n')[1].split('\t');
  expect([JSON.parse(cell), ...counts]).toEqual([address, '0', '1', '1', '1', '0']);
  expect(failures.stdout).toMatch(/\tfragile\t"Error: cannot take a\\u001b/);
  expect(verify.stdout).toMatch(/^The store is sound: 5 values/);
  const values = [
    { $bigint: '7' },
    { $map: [[1, { $ref: address }]] },
    { $object: { $date: { $number: '-0' } } },
    { $bytes: 'aGk=', type: 'Buffer' },
  ];
  const lines = dump.stdout.trim().split('\n');
  expect(lines.map((line) => JSON.parse(line))).toMatchObject([
    { address, kind: 'state', version: 1, value: { kept: [values] } },
    { kind: 'row', key: 12, value: HOSTILE },
    { kind: 'timer', key: 'reminder', name: 'kept' },
    { kind: 'outcome', id: 'first', status: 'done', value: 1 },
    { kind: 'failure', value: HOSTILE, error: { $error: { name: 'Error' } } },
  ]);
});

it('says when a directory is not a store, and leaves it untouched', async () => {
  const directory = temporaryDirectory();
  const { mtimeMs } = statSync(directory);
  await Promise.all([
    refused(['store', 'verify', directory], 1, /not a store: it has none/),
    refused(['store', 'resend', join(directory, HOSTILE), '--all'], 1, /\\u001b.*no such dir/),
    refused(['store', 'copy', directory, '--postgres'], 2, /^(?!.*hush).*DATABASE_URL must/, {
      POSTLANE_DATABASE_URL: 'postgres://u:hush/@127.0.0.1/d',
    }),
  ]);
  expect([readdirSync(directory), statSync(directory).mtimeMs]).toEqual([[], mtimeMs]);
});

it('stops quietly, and unlocks the store, when its reader goes away', async () => {
  const directory = await stocked((system) =>
    Promise.all(upTo(64).map((n) => system.entity(Till, `${n}`).ask('keep', 'x'.repeat(30_000)))),
  );
  const names = readdirSync(directory);
  const { child, ended } = launch(['store', 'dump', directory]);
  await once(child.stdout, 'data');
  child.stdout.destroy();
  expect(await ended).toMatchObject({ code: 0, stderr: '' });
  expect(readdirSync(directory)).toEqual(names);
});

it('resends one kept failure, then the rest in order, and each is handled once', {
  tags: ['long'],
}, async () => {
  const directory = await stocked(async (system) => {
    for (const n of upTo(12)) system.entity(Till, 'a').tell('fragile', n);
  });
  const { stdout } = await store('failures', directory, 'Till/a');
  const id = stdout.match(/\t(\S+)\t\S+\tfragile\tError: cannot take 5/)![1];
  const one = ['store', 'resend', directory, 'Till/a', `--id=${id}`];
  expect((await postlane(one)).stdout).toMatch(/^Queued 1 message /);
  expect((await store('dump', directory)).stdout).toContain(
    `"kind":"mail","name":"fragile","messageId":"${id}","value":5}`,
  );
  await refused(one, 1, /has no kept failure/);
  expect((await store('resend', directory, '--all')).stdout).toMatch(/^Queued 11 messages /);
  vi.stubEnv('TILL_MENDED', 'yes');
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(await kept(directory, 'a')).toEqual([5, ...upTo(12).filter((n) => n !== 5)]);
});

it('copies a sound store, and salvages a damaged one that it will not copy', {
  tags: ['long'],
}, async () => {
  const directory = await stocked(async (system) => {
    for (const key of ['a', 'b', 'c']) await system.entity(Till, key).ask('keep', `coin of ${key}`);
  });
  const parent = temporaryDirectory();
  const [copy, salvaged] = [join(parent, 'copy'), join(parent, 'salvaged')];
  expect(await store('copy', directory, copy)).toMatchObject({ code: 0, stderr: '' });
  expect(await kept(copy, 'b')).toEqual(['coin of b']);

  const segment = join(directory, 'segment-0000000001');
  const bytes = readFileSync(segment);
  bytes[bytes.lastIndexOf('coin of b')] ^= 1;
  writeFileSync(segment, bytes);
  const before = filesOf(directory);
  expect(await store('verify', directory)).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/segment-0000000001 at offset \d+/),
  });
  await Promise.all([
    refused(['store', 'copy', directory, salvaged], 1, /postlane store salvage.*STORE_CORRUPT/),
    refused(['store', 'salvage', directory, copy], 1, /already exists/),
  ]);
  expect(await store('salvage', directory, salvaged)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('met 1 problem'),
  });
  expect(filesOf(directory)).toEqual(before);
  expect(readdirSync(parent)).toEqual(['copy', 'salvaged']);
  expect(await kept(salvaged, 'c')).toEqual(['coin of c']);
});

describe('with PostgreSQL', () => {
  const postgres = usePostgres();

  it('copies a store there, and runs a node on it', { tags: ['long'] }, async () => {
    const env = { POSTLANE_DATABASE_URL: `${postgres.url}\n` };
    const flags = ['--postgres', '--schema', postgres.newSchema()];
    const copied = await postlane(['store', 'copy', await stocked(), ...flags], env);
    expect(copied).toMatchObject({ code: 0, stdout: expect.stringMatching(/^Copied 1 value /) });
    const node = await startNode(flags, env);
    const { system } = await testSystem({ node: { name: 'client', secret } });
    const clerk = await system.lookup(Clerk, 'front', { node: await system.connect(node.url) });
    expect(await clerk!.ask('audit', 'a')).toEqual(['coin']);
    node.child.kill('SIGTERM');
    expect((await node.ended).code).toBe(0);
  });
});
