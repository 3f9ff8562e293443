import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';
import { type Declaration, surfaceOf } from './support/declarations.ts';

const manifest = new URL('../package.json', import.meta.url);
const entries = Object.entries<any>(JSON.parse(readFileSync(manifest, 'utf8')).exports)
  .filter(([, target]) => target.types)
  .map(([path, { types }]) => ({
    name: `postlane${path.slice(1)}`,
    ...surfaceOf(fileURLToPath(new URL(types, manifest))),
  }));
const exported = new Set(entries.flatMap((entry) => entry.exported));
const mentioned = [...new Set(entries.flatMap((entry) => entry.mentioned))]
  .filter((declaration) => !exported.has(declaration))
  .sort((a, b) => (a.name < b.name ? -1 : 1));

// Released programs must keep compiling. After a compatible change: `npx vitest run test/api -u`.
it('the public types are those of the snapshot', async () => {
  const section = (title: string, declarations: Declaration[]) =>
    [`// ${title}`, ...declarations.map(({ text }) => text)].join('\n\n');
  const sections = entries.map((entry) => section(entry.name, entry.exported));
  const snapshot = [...sections, section('Mentioned above, and not exported', mentioned)].join(
    '\n\n',
  );
  await expect(`${snapshot}\n`).toMatchFileSnapshot('./api.snapshot.txt');
});

it('every export has a doc comment', () => {
  expect([...exported].filter(({ isDocumented }) => !isDocumented).map(({ name }) => name)).toEqual(
    [],
  );
});

it('no public type is or holds `any`', () => {
  expect([...exported, ...mentioned].filter(({ text }) => /\bany\b/.test(text))).toEqual([]);
});
