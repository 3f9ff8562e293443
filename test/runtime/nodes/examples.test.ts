import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { areJoined } from '../../../examples/go-with-the-winners/graph.ts';

const cwd = fileURLToPath(new URL('../../..', import.meta.url));
const node = (...args: string[]) => promisify(execFile)(process.execPath, args, { cwd });

it('counts words on child processes as it does on one thread', async () => {
  const count = (...options: string[]) =>
    node('dist/examples/word-count/main.js', 'docs', 'LICENSE', '--json', ...options);
  const [onNodes, here] = await Promise.all([count('--nodes', '2'), count('--workers', '0')]);
  expect(onNodes).toEqual({ stdout: here.stdout, stderr: '' });
  expect(JSON.parse(here.stdout).words).toBeGreaterThan(1000);
});

it('goes with the winners to a large clique, over lossy mailboxes', async () => {
  const { stdout } = await node('--import', 'tsx', 'examples/go-with-the-winners/main.ts');
  const clique = stdout.trim().split(': ')[1].split(' ').map(Number);
  const graph = { vertices: 300, seed: 1 };
  expect(clique.length).toBeGreaterThanOrEqual(9);
  expect(clique.every((a) => clique.every((b) => a === b || areJoined(graph, a, b)))).toBe(true);
});
