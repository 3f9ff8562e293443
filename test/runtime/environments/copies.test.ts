import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import * as ours from 'postlane';
import { createTestSystem, manualClock, memoryStore } from 'postlane/testing';
import { expect, it, onTestFinished } from 'vitest';
import { mutant } from '../../support/mutant.ts';
import { usePostgres } from '../../support/postgres.ts';
import { testSystem } from '../../support/system.ts';

const database = usePostgres();

/** A second copy of the package, and a definition whose module imports that copy. */
async function secondCopy() {
  const { directory, load } = mutant();
  const module = join(directory, 'dist', 'actors.js');
  cpSync(new URL('actors.js', import.meta.url), module);
  const { Echo } = await import(pathToFileURL(module).href);
  return { directory, load, Echo, other: await load('runtime/index.js') };
}

it('takes another copy’s definitions, specs, refs, pools and errors, on every thread', async () => {
  const { other, Echo, directory } = await secondCopy();
  const { system } = await testSystem({ store: other.fileStore(join(directory, 'store')) });
  const sink: any = await system.spawn(Echo, { name: 'sink', mailbox: other.recoverable() });
  const pool = await system.pool(Echo, { size: 1, mailbox: other.waitFree() });
  await other.fanIn(other.fanOut(pool, 'echo', [1, 2]), sink, 'keep', { job: 'j' });
  await other.clearJob(sink, 'j');
  expect(await other.scatter([sink], 'keep', 3)).toEqual([3]);
  for (const ref of [await system.spawn(Echo), pool.members[0]] as any[]) {
    expect(await ref.ask('gather', sink)).toEqual([2, 2]);
    expect(await ref.ask('isOurs', new ours.PostlaneError('ABORTED', ''))).toBe(true);
    const error = await ref.ask('fail').catch((error: unknown) => error);
    const kinds = [ours.MailboxFullError, other.MailboxFullError, ours.PostlaneError];
    const strangers = [ours.FanOutError, class extends ours.MailboxFullError {}];
    expect([...kinds, ...strangers].filter((kind) => error instanceof kind)).toEqual(kinds);
  }
});

it('serves another copy’s system with the inspector, the test kit and PostgreSQL', async () => {
  const { load, Echo } = await secondCopy();
  const [{ openInspector }, kit, { postgresStore }] = await Promise.all(
    ['inspector', 'testing', 'cluster'].map((name) => load(`runtime/${name}/index.js`)),
  );
  const store = postgresStore(database.pool, { schema: database.newSchema() });
  const { system } = await testSystem({ store, actors: [Echo], workers: 0 });
  expect(await (system.entity(Echo, 'c') as any).ask('keep', 1)).toBe(1);
  expect((await fetch((await openInspector(system)).url)).status).toBe(200);
  const clock = kit.manualClock();
  const stepped = await createTestSystem({ clock, store: kit.memoryStore() });
  onTestFinished(async () => void (await stepped.shutdown()));
  expect(stepped.clock).toBe(clock);
  expect(kit.createProbe(system).ref.address).toContain('Probe');
});

it('says that two copies are loaded, and where, when it must refuse', async () => {
  const { other, load, Echo, directory } = await secondCopy();
  const [{ system }, { system: theirs }] = await Promise.all([
    testSystem({ copyMessages: true }),
    testSystem({}, other.createSystem),
  ]);
  const [own, foreign]: any[] = await Promise.all([system.spawn(Echo), theirs.spawn(Echo)]);
  const kit = await load('runtime/testing/index.js');
  for (const refused of [
    () => own.ask('echo', { foreign }),
    () => ours.scatter([own, foreign], 'echo' as never, ...([] as never)),
    () => createTestSystem({ store: memoryStore(), clock: kit.manualClock() }),
    () => kit.createTestSystem({ store: kit.memoryStore(), clock: manualClock() }),
  ]) {
    const { message } = await refused().catch((error: Error) => error);
    expect(message).toMatch(/Two copies of postlane are loaded.*npm dedupe/);
    expect(message).toContain(directory);
  }
});
