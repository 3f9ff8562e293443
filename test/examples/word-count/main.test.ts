import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { parseArguments } from '../../../examples/word-count/arguments.ts';
import { chunksOf, listFiles } from '../../../examples/word-count/files.ts';
import { besideJoinedBuild } from '../../support/joined.ts';
import { seeded } from '../../support/random.ts';
import { encode, folder, independentCount, windows1252 } from './samples.ts';

const built = new URL('../../../dist/examples/word-count/', import.meta.url);
const modules = readdirSync(built).filter((name) => name.endsWith('.js'));
const program = () =>
  besideJoinedBuild(new URL('main.js', built), ...modules.map((name) => new URL(name, built)));

function run(args: string[], { before = '', env = {} } = {}) {
  const flags = ['--import', `data:text/javascript,${encodeURIComponent(before)}`];
  const options = { env: { ...process.env, ...env }, maxBuffer: 2 ** 26 };
  return new Promise<{ code: unknown; stdout: string; stderr: string }>((resolve) => {
    execFile(process.execPath, [...flags, program(), ...args], options, (error, stdout, stderr) => {
      resolve({ code: error?.code ?? 0, stdout, stderr });
    });
  });
}

it('agrees with an independent count, on two workers', async () => {
  const random = seeded(4);
  const letters = [...'abcdeABéÉΣ語𐐀7\u0301    \n.。'];
  const block = Array.from(
    { length: 50_001 },
    () => letters[Math.floor(random() * letters.length)],
  );
  const text = `${block.join('')} `;
  const directory = folder({
    // Spaces are quick to count, and put the end of the first chunk among the words.
    'two chunks.txt': ' '.repeat(16e6) + text.repeat(12),
    'deep/er/little.txt': encode['UTF-16LE'](text),
    'deep/big.txt': encode['UTF-16BE'](text),
    'old.txt': windows1252('Škoda cœur constructor'),
    'image.png': Buffer.from('PNG\0words'),
  });
  const counts = independentCount(text);
  for (const [word, count] of counts) counts.set(word, count * 14);
  for (const word of ['škoda', 'cœur', 'constructor']) counts.set(word, 1);
  const ranked = [...counts]
    .map(([word, count]) => ({ word, count }))
    .sort((a, b) => b.count - a.count || (a.word < b.word ? -1 : 1));

  expect([...chunksOf(listFiles([directory]).files)].length).toBeGreaterThan(1);
  const { code, stdout, stderr } = await run([
    directory,
    '--workers',
    '2',
    '--top',
    '900',
    '--json',
  ]);
  expect(JSON.parse(stdout)).toEqual({
    files: 4,
    words: ranked.reduce((sum, { count }) => sum + count, 0),
    distinct: counts.size,
    top: ranked.slice(0, 900),
  });
  expect([code, stderr]).toEqual([0, 'word-count: skipped 1 binary file\n']);
});

it.skipIf(process.platform !== 'linux')(
  'names what it cannot read, and counts the rest',
  async () => {
    const directory = folder({ 'texts/a.txt': 'b a b' });
    writeFileSync(Buffer.concat([Buffer.from(`${directory}/texts/`), Buffer.of(0xe9)]), 'c');
    symlinkSync('.', join(directory, 'texts/loop'));
    symlinkSync('self', join(directory, 'self'));
    execFileSync('mkfifo', [join(directory, 'texts/pipe')]);
    const env = { npm_lifecycle_event: 'start', INIT_CWD: directory };
    const paths = ['texts', 'self', 'texts/pipe', 'no\x1b[2J'];
    expect(await run([...paths, '--workers', '0'], { env })).toEqual({
      code: 1,
      stdout: '4 words in 2 files, 3 distinct\n2\tb\n1\ta\n1\tc\n',
      stderr: [
        'skipped 2 linked or special files',
        `cannot read "${directory}/self": too many symbolic links encountered`,
        `cannot read "${directory}/texts/pipe": not a regular file`,
        `cannot read "${directory}/no\\u001b[2J": no such file or directory`,
      ]
        .map((line) => `word-count: ${line}\n`)
        .join(''),
    });
  },
);

it('draws on a terminal, and needs no more memory for a larger file', {
  tags: ['long'],
}, async () => {
  const path = join(folder({ text: '' }), 'text');
  const block = Buffer.alloc(16e6, `one two one${' '.repeat(989)}`);
  const before = `
    process.stdout.isTTY = process.stderr.isTTY = true;
    process.on('exit', () => console.error(String(process.resourceUsage().maxRSS)));`;
  const measure = async (blocks: number) => {
    for (let added = 0; added < blocks; added++) appendFileSync(path, block);
    const result = await run([path, '--workers', '0'], { before, env: { TERM: 'xterm' } });
    return { ...result, kilobytes: Number(/\d+$/.exec(result.stderr.trim())![0]) };
  };
  const small = await measure(1);
  expect(small.stdout).toContain(`one 32,000 ${'█'.repeat(60)}\ntwo 16,000 ${'█'.repeat(30)}\n`);
  expect(small.stderr).toContain('0% of 16.0 MB');
  const large = await measure(5);
  expect(large.stdout).toContain('288,000 words');
  expect(large.kilobytes - small.kilobytes).toBeLessThan(50_000);
});

it('is quiet when its reader has gone', async () => {
  const args = [program(), folder({ a: 'a' }), '--workers', '0'];
  const child = spawn(process.execPath, args);
  child.stdout.destroy();
  const [stderr, [code]] = await Promise.all([child.stderr.toArray(), once(child, 'exit')]);
  expect([code, stderr.join('')]).toEqual([0, '']);
});

it('exits with 2 for a bad argument, and names it', async () => {
  expect(await run(['--workers', 'two'])).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining('--workers must be a whole number from 0 to 64, not "two"'),
  });
  expect(() => parseArguments(['--top=1.5'])).toThrow('--top must be a whole number');
  expect(() => parseArguments(['--tpo'])).toThrow('--tpo');
});
