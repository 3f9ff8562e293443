import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { areJoined } from '../../../examples/go-with-the-winners/graph.ts';
import { folder } from '../../examples/word-count/samples.ts';

const cwd = fileURLToPath(new URL('../../..', import.meta.url));
const node = (...args: string[]) => promisify(execFile)(process.execPath, args, { cwd });

it('counts words on child processes', { tags: ['long'] }, async () => {
  const texts = folder({ 'a.txt': 'One two two '.repeat(500), 'deep/b.txt': 'two café one' });
  const main = 'dist/examples/word-count/main.js';
  const { stdout, stderr } = await node(main, texts, '--json', '--nodes', '2');
  expect(stderr).toBe('');
  expect(JSON.parse(stdout)).toEqual({
    files: 2,
    words: 1503,
    distinct: 3,
    top: [
      { word: 'two', count: 1001 },
      { word: 'one', count: 501 },
      { word: 'café', count: 1 },
    ],
  });
});

it('goes with the winners to a large clique, over lossy mailboxes', {
  tags: ['long'],
}, async () => {
  const { stdout } = await node('dist/examples/go-with-the-winners/main.js');
  const clique = stdout.trim().split(': ')[1].split(' ').map(Number);
  const graph = { vertices: 300, seed: 1 };
  expect(clique.length).toBeGreaterThanOrEqual(9);
  expect(clique.every((a) => clique.every((b) => a === b || areJoined(graph, a, b)))).toBe(true);
});
