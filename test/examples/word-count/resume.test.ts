import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';
import { folder } from './samples.ts';

const dist = (path: string) => new URL(`../../../dist/${path}`, import.meta.url);

/** Lets the count merge one chunk only, and kills it once that chunk's rows are in the store. */
const KILL_HALFWAY = `
  import { FileStore } from '${dist('mailboxes/recoverable/file/file-store.js')}';
  import { Totals } from '${dist('examples/word-count/actors.js')}';
  const merge = Totals.handlers.get('merge');
  Totals.handlers.set('merge', async function (tally) {
    if (this.state.bytes === 0) return merge.call(this, tally);
    await new Promise(() => {});
  });
  const { commit } = FileStore.prototype;
  FileStore.prototype.commit = async function (batch) {
    const hasTotals = batch.bytes.subarray(0, batch.length).includes('sthree');
    await commit.call(this, batch);
    if (hasTotals) process.kill(process.pid, 'SIGKILL');
  };`;

function run(args: string[], before = '') {
  const flags = ['--import', `data:text/javascript,${encodeURIComponent(before)}`];
  const main = fileURLToPath(dist('examples/word-count/main.js'));
  return spawnSync(process.execPath, [...flags, main, '--json', ...args], { encoding: 'utf8' });
}

it('resumes a count that was killed, and starts again when a file has changed', {
  tags: ['long'],
}, () => {
  const directory = folder({
    'long.txt': Buffer.alloc(20e6, 'one two three two'.padEnd(1000)),
    'short.txt': 'abc',
  });
  const args = [directory, '--state', join(directory, 'state'), '--workers', '1'];
  expect(run(args, KILL_HALFWAY).signal).toBe('SIGKILL');
  const resumed = run(args);
  const [counted] = resumed.stderr.match(/[\d,]+(?= bytes already)/)!;
  expect(Number(counted.replaceAll(',', ''))).toBeLessThan(20e6);
  expect(JSON.parse(resumed.stdout)).toEqual({
    files: 2,
    words: 80_001,
    distinct: 4,
    top: [
      { word: 'two', count: 40_000 },
      { word: 'one', count: 20_000 },
      { word: 'three', count: 20_000 },
      { word: 'abc', count: 1 },
    ],
  });

  writeFileSync(join(directory, 'short.txt'), 'a b');
  const changed = run(args);
  expect(changed.stderr).toContain('files have changed');
  expect(JSON.parse(changed.stdout)).toMatchObject({ files: 2, words: 80_002, distinct: 5 });
});
