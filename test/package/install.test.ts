import { execSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';

const root = fileURLToPath(new URL('../..', import.meta.url));
const { devDependencies, exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const TOOLS = ['tsx', 'typescript', 'vitest', 'esbuild', '@types/node'];
const COUNTS = { files: 1, words: 3, distinct: 2, top: [{ word: 'one', count: 2 }] };

// A user's shell has none of the variables that npm and vitest set for this run.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|command|config_(local_)?prefix)|VITEST)/.test(name),
  ),
);

/** The file that the README shows under a first line of `// name`. */
function fromReadme(name: string) {
  const readme = readFileSync(join(root, 'README.md'), 'utf8');
  const start = readme.indexOf(`// ${name}\n`);
  if (start < 0) throw new Error(`The README shows no ${name}`);
  return readme.slice(start, readme.indexOf('```', start));
}

describe.each(['a tarball', 'a git URL'])('installed from %s', (source) => {
  const project = mkdtempSync(join(tmpdir(), 'postlane-user-'));
  const run = (command: string, cwd = project) =>
    execSync(command, { cwd, env: { ...env, NO_COLOR: '1' }, encoding: 'utf8', stdio: 'pipe' });
  const write = (name: string, text: string) => {
    mkdirSync(dirname(join(project, name)), { recursive: true });
    writeFileSync(join(project, name), text);
  };
  const count = (command: string) => JSON.parse(run(`${command} words.txt --top 1 --json`));

  beforeAll(() => {
    write('package.json', '{ "type": "module", "private": true }');
    const packed = () =>
      run(`npm pack --silent --pack-destination "${project}"`, root).trim().split('\n').at(-1);
    const spec =
      source === 'a tarball'
        ? `./${packed()}`
        : `git+${pathToFileURL(root)}#${run('git rev-parse HEAD', root).trim()}`;
    run(
      `npm install "${spec}" ${TOOLS.map((name) => `"${name}@${devDependencies[name]}"`).join(' ')}`,
    );
    for (const name of ['counter.ts', 'main.ts']) write(name, fromReadme(name));
    cpSync(join(project, 'node_modules/postlane/examples/word-count'), join(project, 'job'), {
      recursive: true,
    });
    write('words.txt', 'One, two, one.');
    const compilerOptions = {
      strict: true,
      module: 'nodenext',
      target: 'es2022',
      lib: ['es2024'],
      types: ['node'],
      rewriteRelativeImportExtensions: true,
      rootDir: '.',
      outDir: 'out',
    };
    write(
      'tsconfig.json',
      JSON.stringify({ compilerOptions, include: ['counter.ts', 'main.ts', 'job'] }),
    );
    run('npx tsc');
  });
  afterAll(() => rmSync(project, { recursive: true, force: true }));

  it('runs under tsx', () => {
    expect(run('npx tsx main.ts')).toBe('2\n');
    expect(count('npx tsx job/main.ts')).toEqual(COUNTS);
  });

  it('runs compiled by tsc', () => {
    expect(run('node out/main.js')).toBe('2\n');
    expect(count('node out/job/main.js')).toEqual(COUNTS);
  });

  it('runs as JavaScript', () => {
    for (const name of ['counter', 'main']) {
      write(
        `plain/${name}.js`,
        fromReadme(`${name}.ts`).replaceAll(': number', '').replaceAll(".ts'", ".js'"),
      );
    }
    expect(run('node plain/main.js')).toBe('2\n');
  });

  it('runs under vitest', () => {
    write(
      'both.test.ts',
      `import { createSystem } from 'postlane';
      import { expect, it, vi } from 'vitest';
      import { listFiles } from './job/files.ts';
      import { countWords } from './job/job.ts';
      it('runs the first example', async () => {
        const log = vi.spyOn(console, 'log');
        await import('./main.ts');
        expect(log).toHaveBeenCalledWith(2);
      }, 60_000);
      it('counts words', async () => {
        const system = await createSystem();
        const { files } = await listFiles(['words.txt']);
        expect(await countWords(system, files, { workers: 2, top: 1 })).toMatchObject({ words: 3 });
        await system.shutdown();
      }, 60_000);`,
    );
    expect(run('npx vitest run')).toMatch(/Tests +2 passed/);
  });

  it('runs through require', () => {
    write(
      'counter.cjs',
      `exports.Counter = require('postlane').defineActor({ name: 'Counter', module: __filename, on: { add: (n) => n } });`,
    );
    write(
      'main.cjs',
      `const { createSystem } = require('postlane');
      const { listFiles } = require('./out/job/files.js');
      const { countWords } = require('./out/job/job.js');
      createSystem().then(async (system) => {
        for (const { Counter } of [require('./counter.cjs'), require('./out/counter.js')]) {
          console.log(await (await system.spawn(Counter, { args: 0, place: 'worker' })).ask('add', 2));
        }
        console.log((await countWords(system, (await listFiles(['words.txt'])).files, { workers: 2, top: 1 })).words);
        await system.shutdown();
      });`,
    );
    expect(run('node main.cjs')).toBe('2\n2\n3\n');
  });

  it('runs under tsx in a CommonJS package', () => {
    write('common/package.json', '{}');
    write('common/counter.ts', fromReadme('counter.ts'));
    write('common/main.mts', fromReadme('main.ts'));
    expect(run('npx tsx common/main.mts')).toBe('2\n');
  });

  it('loads every entry point without the optional peers', () => {
    const entries = Object.keys(exports).filter((path) => !/postgres|package/.test(path));
    write('entries.cjs', entries.map((path) => `require('postlane${path.slice(1)}');`).join('\n'));
    expect(run('node entries.cjs')).toBe('');
  });

  it('names the fix when bundled, and runs once that is done', () => {
    const bundle = 'npx esbuild --bundle --platform=node --format=esm --log-level=error';
    run(`${bundle} main.ts --outdir=whole`);
    expect(() => run('node whole/main.js')).toThrow(/--external:postlane/);
    run(`${bundle} main.ts --external:postlane --outdir=one`);
    expect(() => run('node one/main.js')).toThrow(/entry point of its own/);
    run(`${bundle} main.ts counter.ts --external:postlane --splitting --outdir=split`);
    expect(run('node split/main.js')).toBe('2\n');
  });
});
