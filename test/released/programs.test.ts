import { spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { compile, examplesOf, run } from '../docs/examples.ts';
import { parsePage, root } from '../docs/manual.ts';
import { folder } from '../examples/word-count/samples.ts';
import { runProgram } from '../support/system.ts';
import { newProject, PACKAGES } from './project.ts';

describe('the released README, with today’s package', () => {
  const text = readFileSync(join(PACKAGES.released, 'README.md'), 'utf8');
  const readme = parsePage('README.md', text);
  const programs = examplesOf(readme).filter(({ kind }) => kind === 'program');
  let project: string;
  let objections: string;
  beforeAll(() => {
    project = mkdtempSync(join(tmpdir(), 'postlane-readme-'));
    objections = compile(project, [readme]);
    return () => rmSync(project, { recursive: true, force: true });
  });

  it('compiles', () => {
    expect([objections, programs.length]).toEqual(['', 4]);
  });

  it.for(programs)('prints what it says in $file', async (program) => {
    await expect(run(project, program)).resolves.toBeUndefined();
  });
});

describe('the released examples, with today’s package', () => {
  const { directory, remove } = newProject('current');
  const built = (path: string) => join(directory, 'dist/examples', path);
  let compiler: { status: number | null; stdout: string };
  beforeAll(() => {
    for (const path of ['examples', 'tsconfig.json']) {
      cpSync(join(PACKAGES.released, path), join(directory, path), { recursive: true });
    }
    const tsc = join(root, 'node_modules/.bin/tsc');
    compiler = spawnSync(tsc, ['--noEmit', 'false'], { cwd: directory, encoding: 'utf8' });
  });
  afterAll(remove);

  it('compile', () => {
    expect(compiler).toMatchObject({ status: 0, stdout: '' });
  });

  it('conserve the bank’s money through its kills', async () => {
    const { stdout } = await runProgram(built('bank/main.js'));
    expect(stdout).toMatch(/killed after.*audit: 5000 transfers.*The money was conserved/s);
  });

  it.for(['--workers', '--nodes', '--state'])('count words with %s', async (flag) => {
    const texts = folder({ 'a.txt': 'Blue red blue '.repeat(300), 'more/b.txt': 'naïve BLUE' });
    const args = [texts, '--json', '--top', '2', flag, flag === '--state' ? folder() : '2'];
    const { stdout } = await runProgram(built('word-count/main.js'), args);
    const top = [
      { word: 'blue', count: 601 },
      { word: 'red', count: 300 },
    ];
    expect(JSON.parse(stdout)).toEqual({ files: 2, words: 902, distinct: 3, top });
  });

  it('go with the winners to a large clique', async () => {
    const { stdout } = await runProgram(built('go-with-the-winners/main.js'));
    expect(Number(stdout.match(/A clique of (\d+)/)?.[1])).toBeGreaterThanOrEqual(9);
  });

  it('keep the cluster’s books through a node’s death', async () => {
    // The example takes no URL, and its launcher of PostgreSQL needs an npm package that is no
    // longer installed. Today's takes its place: neither imports postlane.
    for (const file of ['postgres-process.js', 'postgres-programs.js']) {
      cpSync(join(root, 'examples/cluster', file), join(directory, 'examples/cluster', file));
    }
    // It forks a .ts file, so it is run as it says: with tsx.
    const tsx = createRequire(import.meta.url).resolve('tsx');
    const main = join(directory, 'examples/cluster/main.ts');
    const { stdout } = await runProgram(main, [], ['--import', tsx]);
    expect(stdout).toMatch(/Killed node a.*hold 30000 of 30000/s);
  });
});
