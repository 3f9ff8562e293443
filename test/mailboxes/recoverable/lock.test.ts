import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { openFileStore } from '../../../dist/mailboxes/recoverable/file/file-store.js';
import { verifyFileStore } from '../../../dist/mailboxes/recoverable/file/inspect.js';
import { batchOf, text } from '../../support/store-model.ts';
import { temporaryDirectory } from './directory.ts';

async function opener() {
  const child = fork(new URL('opener.js', import.meta.url), { execArgv: [], env: {} });
  onTestFinished(() => void child.kill('SIGKILL'));
  await once(child, 'message');
  return child;
}

async function ask(child: ChildProcess, message: { open?: string; verify?: string }) {
  child.send(message);
  return (await once(child, 'message'))[0];
}

async function kill(child: ChildProcess) {
  child.kill('SIGKILL');
  await once(child, 'exit');
}

const dataIn = (directory: string) =>
  readdirSync(directory)
    .filter((name) => !name.startsWith('lock'))
    .map((name) => `${name} ${readFileSync(join(directory, name), 'base64')}`)
    .join();

describe('the owner of a file store', () => {
  it('shuts out a second opener, by any path, which changes nothing', async () => {
    const parent = temporaryDirectory();
    const directory = join(parent, ...new Array(6).fill('a long name '.repeat(8)));
    const store = await openFileStore(directory);
    await store.commit(batchOf(['put', '../x', 0, '../x', 'kept']));
    const before = dataIn(directory);
    symlinkSync(directory, join(parent, 'alias'));
    for (const attempt of [openFileStore, verifyFileStore]) {
      for (const path of [directory, join(parent, 'alias')]) {
        await expect(attempt(path)).rejects.toMatchObject({
          code: 'STORE_LOCKED',
          message: expect.stringContaining(path),
        });
      }
    }
    expect(dataIn(directory) === before).toBe(true);
    await store.close();
    const next = await openFileStore(directory);
    expect(text(await next.get('../x', 0, '../x'))).toBe('kept');
    await next.close();
    expect(readdirSync(parent, { recursive: true }).filter((name) => /x$/.test(`${name}`))).toEqual(
      [],
    );
    expect(readdirSync(directory).filter((name) => name.startsWith('lock-'))).toEqual([]);
  });

  it('is exactly one of ten racing processes, also right after the last was killed', {
    tags: ['long'],
  }, async () => {
    const directory = temporaryDirectory();
    const racers = await Promise.all(Array.from({ length: 10 }, opener));
    for (let round = 0; round < 4; round++) {
      const results = await Promise.all(racers.map((child) => ask(child, { open: directory })));
      expect(results.filter((result) => result !== 'STORE_LOCKED')).toEqual(['opened']);
      const winner = results.indexOf('opened');
      if (round % 2 === 0) {
        await kill(racers[winner]);
        racers[winner] = await opener();
      } else {
        await ask(racers[winner], {});
      }
    }
    expect(await verifyFileStore(directory)).toMatchObject({ problems: [] });
  });

  it.skipIf(process.platform === 'win32')('keeps it while frozen, and not once dead', async () => {
    const directory = temporaryDirectory();
    const child = await opener();
    expect(await ask(child, { open: directory })).toBe('opened');
    child.kill('SIGSTOP');
    await expect(openFileStore(directory)).rejects.toMatchObject({ code: 'STORE_LOCKED' });
    await kill(child);
    await (await openFileStore(directory)).close();
  });

  it.runIf(process.platform === 'linux')('shuts out a reader who may not write there', async () => {
    const directory = temporaryDirectory();
    const [store, reader] = await Promise.all([openFileStore(directory), opener()]);
    onTestFinished(() => chmodSync(directory, 0o755));
    chmodSync(directory, 0o555);
    expect(await ask(reader, { verify: directory })).toBe('STORE_LOCKED');
    await store.close();
    expect(await ask(reader, { verify: directory })).toBe('verified');
  });

  it('is told when the path is no directory, or holds no store to verify', async () => {
    const directory = temporaryDirectory();
    for (const path of [directory, join(directory, 'missing')]) {
      await expect(verifyFileStore(path)).rejects.toThrow(`There is no store in ${path}`);
    }
    writeFileSync(join(directory, 'file'), '');
    await expect(openFileStore(join(directory, 'file'))).rejects.toMatchObject({
      code: 'STORE_FAILED',
    });
  });
});
