import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';

type Graph = Map<string, string[]>;

const root = fileURLToPath(new URL('..', import.meta.url));
const LAYERS = ['mailboxes', 'transports', 'runtime'];

/** Every kind of import: of values or types, exported onwards, or on demand. */
function graphOf(sources: Record<string, string>): Graph {
  const importsOf = (file: string) =>
    [...sources[file].matchAll(/(?:from |import\(?\s*)'(\.[^']*)'/g)].map(([, path]) =>
      posix.join(posix.dirname(file), path),
    );
  return new Map(Object.keys(sources).map((file) => [file, importsOf(file)]));
}

function upwardImports(graph: Graph) {
  const layerOf = (file: string) => LAYERS.indexOf(file.split('/')[0]);
  return [...graph].flatMap(([file, targets]) =>
    targets.filter((to) => layerOf(to) > layerOf(file)).map((to) => `${file} → ${to}`),
  );
}

/** The groups of files that all reach one another. */
function cycles(graph: Graph) {
  const reach = new Map(
    [...graph].map(([file, targets]) => {
      const reached = new Set(targets);
      for (const each of reached) for (const next of graph.get(each) ?? []) reached.add(next);
      return [file, reached];
    }),
  );
  const groups = [...reach].map(([file, reached]) =>
    [...reached].filter((other) => reach.get(other)?.has(file)).sort(),
  );
  return groups.filter((group, at) => group[0] === [...graph.keys()][at]);
}

const files = LAYERS.flatMap((layer) =>
  readdirSync(`${root}${layer}`, { recursive: true, encoding: 'utf8' })
    .filter((path) => path.endsWith('.ts'))
    .map((path) => `${layer}/${path.replaceAll('\\', '/')}`),
);
const graph = graphOf(
  Object.fromEntries(files.map((file) => [file, readFileSync(`${root}${file}`, 'utf8')])),
);

it('imports go runtime → transports → mailboxes', () => {
  expect(upwardImports(graph)).toEqual([]);
});

it('files import each other in a circle only within one folder', () => {
  const spread = cycles(graph).filter((group) => new Set(group.map(posix.dirname)).size > 1);
  expect(spread).toEqual([]);
});

it('notices both, through any kind of import', () => {
  const broken = graphOf({
    'mailboxes/a.ts': "import type { B } from '../runtime/b.ts';",
    'runtime/b.ts': "export * from './c.ts';",
    'runtime/c.ts': "await import('../mailboxes/a.ts');",
    'runtime/d.ts': "import './b.ts';",
  });
  expect(upwardImports(broken)).toEqual(['mailboxes/a.ts → runtime/b.ts']);
  expect(cycles(broken)).toEqual([['mailboxes/a.ts', 'runtime/b.ts', 'runtime/c.ts']]);
});
