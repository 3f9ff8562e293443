import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { openFileStore } from '../../dist/mailboxes/recoverable/file/file-store.js';
import { temporaryDirectory } from '../mailboxes/recoverable/directory.ts';
import { manifest, secret } from './cli/command.ts';

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
const PROGRAM = join(ROOT, 'test/runtime/fixtures/restricted.js');
const MODEL = process.allowedNodeEnvironmentFlags.has('--permission')
  ? '--permission'
  : '--experimental-permission';

const read = (path: string) => `--allow-fs-read=${path}`;
const both = (path: string) => [read(path), `--allow-fs-write=${path}`];

function restricted(flags: string[], ...args: string[]): string {
  const code = new Set([ROOT, realpathSync(join(ROOT, 'node_modules'))].map((at) => join(at, '*')));
  const all = ['--no-warnings', MODEL, ...[...code].map(read), ...flags, ...args];
  const env = { POSTLANE_SECRET: secret };
  const { stdout, stderr } = spawnSync(process.execPath, all, { encoding: 'utf8', env });
  return stdout + stderr;
}

const outcome = (flags: string[], ...args: string[]) =>
  restricted(flags, PROGRAM, ...args).match(/^outcome (.*)/m)?.[1];
const postlane = (flags: string[], ...args: string[]) =>
  restricted(flags, join(ROOT, manifest.bin.postlane), ...args);

const SYNC = `fs.promises.open(process.argv[1]).then((file) => file.sync()).then(() => console.log('synced'))`;
const canSync = restricted([], '-e', SYNC, PROGRAM) === 'synced\n';

describe('under the permission model', () => {
  it('a file store works if Node can sync, and otherwise stores nothing', () => {
    const directory = temporaryDirectory();
    const result = outcome(both(directory), 'store', directory);
    if (canSync) expect([result, outcome(both(directory), 'store', directory)]).toEqual(['1', '2']);
    else {
      expect(result).toMatch(/^STORE_FAILED.*fsync.*without --permission/);
      expect(readdirSync(directory)).toEqual([]);
    }
  });

  it('a file store names the flag that it lacks', () => {
    const directory = temporaryDirectory();
    expect(outcome([read(directory)], 'store', directory)).toContain(
      `--allow-fs-write=${directory}/*`,
    );
  });

  it.runIf(canSync)(
    'a directory that cannot be made durable is not left behind',
    { tags: ['long'] },
    () => {
      const parent = temporaryDirectory();
      const directory = join(parent, 'new');
      expect(outcome(both(`${directory}/*`), 'store', directory)).toContain(`${read(parent)},`);
      expect(readdirSync(parent)).toEqual([]);
    },
  );

  it.runIf(canSync)('the lock shuts out a second opener, whatever it may read', async () => {
    const directory = temporaryDirectory();
    const store = await openFileStore(directory);
    const flags = [read('*'), `--allow-fs-write=${directory}`];
    const result = outcome(flags, 'store', directory);
    await store.close();
    expect(result).toMatch(/^STORE_LOCKED/);
  });

  it('an actor on a worker names --allow-worker', { tags: ['long'] }, () => {
    const directory = temporaryDirectory();
    expect(outcome([], 'worker')).toMatch(/^WORKER_DIED.*--allow-worker/);
    expect(outcome(['--allow-worker'], 'worker')).toBe('1');
    if (!canSync) return;
    expect(outcome(both(directory), 'storedWorker', directory)).toMatch(
      /^ACTOR_STOPPED.*--allow-worker/,
    );
  });

  it('nodes link', () => {
    expect(outcome([], 'nodes')).toBe('1');
  });

  it('the command reads a store that it may not write to, and names what else it lacks', {
    tags: ['long'],
  }, async () => {
    const parent = temporaryDirectory();
    const [directory, target] = ['store', 'copy'].map((name) => join(parent, name));
    mkdirSync(directory);
    await (await openFileStore(directory)).close();
    expect(postlane([read(directory)], 'store', 'verify', directory)).toContain('is sound');
    expect(postlane([], 'store', 'list', directory)).toContain(read(directory));
    expect(postlane([read(directory)], 'store', 'copy', directory, target)).toContain(
      `--allow-fs-write=${parent}/*`,
    );
    const module = join(parent, 'actors.js');
    expect(postlane([], 'node', module)).toContain(read(module));
  });
});
