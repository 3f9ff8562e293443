import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, it, onTestFinished } from 'vitest';
import { type Declaration, surfaceOf } from './support/declarations.ts';

const root = fileURLToPath(new URL('..', import.meta.url));
const { exports } = JSON.parse(fs.readFileSync(join(root, 'package.json'), 'utf8'));
const entries = Object.entries<any>(exports)
  .filter(([, target]) => target.types)
  .map(([path, target]) => ({
    name: `postlane${path.slice(1)}`,
    code: join(root, target.default),
    ...surfaceOf(join(root, target.types)),
  }));
const exported = new Set(entries.flatMap((entry) => entry.exported));
const mentioned = [...new Set(entries.flatMap((entry) => entry.mentioned))]
  .filter((declaration) => !exported.has(declaration))
  .sort((a, b) => (a.name < b.name ? -1 : 1));
const declarations = [...exported, ...mentioned];
const foreign = [...new Set(declarations.flatMap(foreignImportsOf))].sort();

/** An import for each type that the declaration takes from Node or from another package. */
function foreignImportsOf({ file, text }: Declaration) {
  const imports = fs
    .readFileSync(file, 'utf8')
    .matchAll(/^import (?:type )?\{([^}]*)\} from '([^.][^']*)'/gm);
  const words: string[] = text.match(/\w+/g) ?? [];
  return [...imports].flatMap(([, list, from]) =>
    list
      .split(',')
      .map((entry) => entry.trim().replace(/^type /, ''))
      .filter((entry) => words.includes(entry.split(' ').at(-1)!))
      .map((entry) => `import type { ${entry} } from '${from}';`),
  );
}

// Released programs must keep compiling. After a compatible change: `npx vitest run test/api -u`.
it('the public types are those of the snapshot', async () => {
  const section = (title: string, listed: Declaration[]) =>
    [`// ${title}`, ...listed.map(({ text }) => text)].join('\n\n');
  const sections = [foreign.join('\n')];
  for (const { name, code, exported } of entries) {
    const values = Object.keys(await import(code)).sort();
    sections.push(section(`${name}\n// At run time: ${values.join(', ')}`, exported));
  }
  sections.push(section('Mentioned above, and not exported', mentioned));
  await expect(`${sections.join('\n\n')}\n`).toMatchFileSnapshot('./api.snapshot.txt');
});

// If it compiles by itself, no type that an export reaches can change unseen.
it('the snapshot lacks no type, and has each export under its public name', () => {
  const project = fs.mkdtempSync(join(tmpdir(), 'postlane-api-'));
  onTestFinished(() => fs.rmSync(project, { recursive: true }));
  fs.mkdirSync(join(project, 'node_modules'));
  fs.symlinkSync(root, join(project, 'node_modules/postlane'));
  for (const name of ['@types', 'pino', 'rxjs']) {
    fs.symlinkSync(join(root, 'node_modules', name), join(project, 'node_modules', name));
  }
  const program = (listed: Declaration[]) => [
    ...foreign,
    ...listed.map(({ text }) => `declare ${text}`),
  ];
  const files = {
    'whole.mts': program(declarations),
    'lacking.mts': program(declarations.filter(({ name }) => name !== 'PooledClient')),
    'names.mts': entries.map(
      ({ name, exported }, at) =>
        `export type { ${exported.map((each) => `${each.name} as ${each.name}${at}`)} } from '${name}';`,
    ),
  };
  for (const [name, lines] of Object.entries(files)) {
    fs.writeFileSync(join(project, name), lines.join('\n'));
  }
  const flags = '--noEmit --skipLibCheck --module nodenext --lib esnext --types node'.split(' ');
  const { stdout } = spawnSync(
    join(root, 'node_modules/.bin/tsc'),
    [...flags, ...Object.keys(files)],
    { cwd: project, encoding: 'utf8' },
  );
  expect(stdout.trim().split('\n')).toEqual([
    expect.stringMatching(/^lacking\.mts.*Cannot find name 'PooledClient'/),
  ]);
});

it('every export has a doc comment', () => {
  expect([...exported].filter(({ isDocumented }) => !isDocumented).map(({ name }) => name)).toEqual(
    [],
  );
});

it('no public type is or holds `any`', () => {
  expect(declarations.filter(({ text }) => /\bany\b/.test(text))).toEqual([]);
});

it('every option may be given as `undefined`', () => {
  const strict = declarations.flatMap(({ name, text }) =>
    [...text.matchAll(/readonly (\w+)\?: ((?:[^;{]|\{[^}]*\})*);|(\w+)\?\(/g)]
      .filter(([, , type = '']) => !/undefined$|^unknown$|^A$/.test(type))
      .map(([, field, , method]) => `${name}.${field ?? method}`),
  );
  // These are results.
  expect(strict.sort()).toEqual([
    'ActorStats.worker',
    'PostlaneError.delivery',
    'SystemStats.store',
    'WorkerStats.blockedBy',
  ]);
});
