import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';

interface Layer {
  /** The layers that it may import, and with them whatever those may. */
  readonly over: readonly string[];
  /** Its folders and files, if not the folder that it is named for. The longest match counts. */
  readonly paths?: readonly string[];
}

const filesIn = (folder: string, ...names: string[]) => names.map((name) => `${folder}/${name}.ts`);

/** From the bottom up. docs/architecture.md draws them. */
const LAYERS: Record<string, Layer> = {
  mailboxes: { over: [] },
  'mailboxes/wait-free': { over: ['mailboxes'] },
  'mailboxes/distributed': { over: ['mailboxes'] },
  'mailboxes/recoverable': { over: ['mailboxes'] },
  'transports/codec': { over: ['mailboxes'] },
  'transports/threads': { over: ['mailboxes/wait-free'] },
  'transports/websocket': { over: ['mailboxes'] },

  'runtime/messaging': { over: ['transports/codec', 'transports/threads'] },
  'mailbox contract': { paths: ['runtime/mailboxes/mailbox.ts'], over: ['runtime/messaging'] },
  'runtime/actor': { over: ['mailbox contract'] },
  'runtime/mailboxes': { over: ['runtime/actor'] },
  'runtime/logging': { over: ['runtime/actor'] },
  'runtime/patterns': { over: ['runtime/actor'] },
  'runtime/threads': { over: ['runtime/mailboxes', 'runtime/logging'] },
  'runtime/mailboxes/wait-free': { over: ['runtime/threads'] },
  'subsystem contract': { paths: ['runtime/system/subsystem.ts'], over: ['runtime/threads'] },

  'runtime/persistence': {
    over: ['runtime/threads', 'runtime/patterns', 'mailboxes/recoverable'],
  },
  'runtime/persistence/host': { over: ['runtime/persistence'] },
  'runtime/persistence/coordinator': { over: ['runtime/persistence'] },
  'persistence wiring': {
    paths: filesIn(
      'runtime/persistence',
      'persistence',
      'worker-setup',
      'request-router',
      'kept-failures',
      'opened-store',
    ),
    over: ['runtime/persistence/host', 'runtime/persistence/coordinator', 'subsystem contract'],
  },

  'runtime/telemetry': { over: ['runtime/mailboxes/wait-free', 'persistence wiring'] },
  'system state': {
    paths: filesIn(
      'runtime/system',
      'system-state',
      'name-registry',
      'event-forwarder',
      'event-reporter',
      'event-stream',
      'stats',
      'wait-graphs',
    ),
    over: ['runtime/telemetry'],
  },
  'telemetry wiring': {
    paths: filesIn('runtime/telemetry', 'open', 'metrics'),
    over: ['system state'],
  },

  'runtime/remote': { over: ['system state', 'transports/websocket'] },
  'runtime/mailboxes/distributed': { over: ['runtime/remote', 'mailboxes/distributed'] },
  'remote wiring': {
    paths: filesIn('runtime/remote', 'open', 'worker-setup'),
    over: ['runtime/mailboxes/distributed'],
  },
  'runtime/cluster': { over: ['runtime/remote'] },

  'runtime/system': { over: ['remote wiring', 'telemetry wiring'] },
  'runtime/index.ts': { over: ['runtime/system'] },
  'runtime/inspector': { over: ['runtime/system'] },
  'runtime/testing': { over: ['runtime/system'] },
  'runtime/cli': { over: ['runtime/system', 'runtime/cluster'] },
};

/** What a system with neither a node nor a store never loads. */
const OPTIONAL = ['runtime/remote', 'runtime/persistence'];

type Sources = Record<string, string>;

interface Import {
  readonly from: string;
  /** A path from the repository's root, or the name of a package. */
  readonly to: string;
  readonly isPackage: boolean;
  /** `import { type A }` still loads its module, so it counts as a value. */
  readonly kind: 'value' | 'type' | 'on demand';
}

const IMPORT =
  /^(?:import|export)( type)?\s(?:[^;'"]*?\sfrom\s)?['"]([^'"]+)['"]|\bimport\(\s*['"]([^'"]+)['"]/gm;

function importsOf(sources: Sources): Import[] {
  return Object.entries(sources).flatMap(([from, text]) =>
    [...text.matchAll(IMPORT)].map(([, type, atOnce, onDemand]): Import => {
      const specifier = atOnce ?? onDemand;
      const isPackage = !specifier.startsWith('.');
      const to = isPackage ? specifier : posix.join(posix.dirname(from), specifier);
      return { from, to, isPackage, kind: onDemand ? 'on demand' : type ? 'type' : 'value' };
    }),
  );
}

const isIn = (file: string, path: string) => file === path || file.startsWith(`${path}/`);
const show = ({ from, to }: Import) => `${from} → ${to}`;

/** All that can be reached from `start` in one step or more. */
function reach(start: string, next: (each: string) => readonly string[]): Set<string> {
  const reached = new Set(next(start));
  for (const each of reached) for (const further of next(each)) reached.add(further);
  return reached;
}

function targetsBy(imports: Import[]): (file: string) => string[] {
  const targets = new Map<string, string[]>();
  for (const { from, to } of imports) targets.set(from, [...(targets.get(from) ?? []), to]);
  return (file) => targets.get(file) ?? [];
}

const PATHS = Object.entries(LAYERS)
  .flatMap(([layer, { paths = [layer] }]) => paths.map((path) => ({ layer, path })))
  .sort((a, b) => b.path.length - a.path.length);

const layerOf = (file: string) => PATHS.find(({ path }) => isIn(file, path))?.layer;
const layersUnder = (layer: string) => reach(layer, (each) => LAYERS[each].over);

/** The groups of files that all reach one another. */
function cycles(imports: Import[]): string[][] {
  const next = targetsBy(imports);
  const reached = new Map(imports.map(({ from }) => [from, new Set<string>()]));
  for (const file of reached.keys()) reached.set(file, reach(file, next));
  return [...reached].flatMap(([file, others]) => {
    const group = [...others].filter((other) => reached.get(other)?.has(file)).sort();
    return group[0] === file ? [group] : [];
  });
}

interface Rule {
  readonly says: string;
  violations(sources: Sources): string[];
  /** Sources that break it, beside some that only nearly do. */
  readonly broken: Sources;
  readonly found: string[];
}

const RULES: Rule[] = [
  {
    says: 'every file of the product is in a layer',
    violations: (sources) =>
      Object.keys(sources).filter((file) => !isIn(file, 'examples') && !layerOf(file)),
    broken: { 'runtime/actors/a.ts': '', 'runtime/actor/a.ts': '' },
    found: ['runtime/actors/a.ts'],
  },
  {
    says: 'a file imports only from its own layer and those under it, even for types',
    violations: (sources) =>
      importsOf(sources)
        .filter(({ from, to, isPackage }) => {
          const [own, other = ''] = [layerOf(from), layerOf(to)];
          return !isPackage && own && own !== other && !layersUnder(own).has(other);
        })
        .map(show),
    broken: {
      'mailboxes/a.ts': "import type {\n  A,\n} from '../transports/codec/a.ts';",
      'runtime/actor/a.ts': "export * from '../mailboxes/in-memory.ts';",
      'runtime/actor/b.ts': "import '../mailboxes/mailbox.ts';\nimport '../../mailboxes/a.ts';",
      'runtime/threads/a.ts': "await import('../mailboxes/wait-free/a.ts');",
      'runtime/persistence/host/a.ts': "import type { A } from '../coordinator/a.ts';",
      'runtime/persistence/coordinator/a.ts': "import '../host/a.ts';",
      'runtime/cli/a.ts': "import '../../test/a.ts';",
    },
    found: [
      'mailboxes/a.ts → transports/codec/a.ts',
      'runtime/actor/a.ts → runtime/mailboxes/in-memory.ts',
      'runtime/threads/a.ts → runtime/mailboxes/wait-free/a.ts',
      'runtime/persistence/host/a.ts → runtime/persistence/coordinator/a.ts',
      'runtime/persistence/coordinator/a.ts → runtime/persistence/host/a.ts',
      'runtime/cli/a.ts → test/a.ts',
    ],
  },
  {
    says: 'values are never imported in a cycle',
    violations: (sources) =>
      cycles(importsOf(sources).filter(({ kind }) => kind !== 'type')).map(String),
    broken: {
      'a.ts': "import { type B } from './b.ts';",
      'b.ts': "await import('./a.ts');",
      'c.ts': "import { d } from './d.ts';",
      'd.ts': "import type { C } from './c.ts';",
    },
    found: ['a.ts,b.ts'],
  },
  {
    says: 'a cycle of types stays within one folder',
    violations: (sources) =>
      cycles(importsOf(sources))
        .filter((group) => new Set(group.map(posix.dirname)).size > 1)
        .map(String),
    broken: {
      'a.ts': "import type { B } from './inner/b.ts';",
      'inner/b.ts': "export type { A } from '../a.ts';",
      'c.ts': "import { d } from './d.ts';",
      'd.ts': "import type { C } from './c.ts';",
    },
    found: ['a.ts,inner/b.ts'],
  },
  {
    says: 'system/ loads remote/ and persistence/ only on demand, even by way of other folders',
    violations(sources) {
      const values = importsOf(sources).filter(({ kind }) => kind === 'value');
      const next = targetsBy(values);
      const system = Object.keys(sources).filter((file) => isIn(file, 'runtime/system'));
      const loaded = new Set(system.flatMap((file) => [file, ...reach(file, next)]));
      const isOptional = (file: string) => OPTIONAL.some((folder) => isIn(file, folder));
      return values
        .filter(({ from, to }) => loaded.has(from) && !isOptional(from) && isOptional(to))
        .map(show);
    },
    broken: {
      'runtime/system/a.ts': "import '../remote/a.ts';\nimport '../telemetry/a.ts';",
      'runtime/telemetry/a.ts': "import { a } from '../persistence/a.ts';",
      'runtime/system/b.ts': "import type { A } from '../remote/a.ts';\nimport('../remote/a.ts');",
    },
    found: [
      'runtime/system/a.ts → runtime/remote/a.ts',
      'runtime/telemetry/a.ts → runtime/persistence/a.ts',
    ],
  },
  {
    says: 'an example imports only postlane, Node and other examples',
    violations: (sources) =>
      importsOf(sources)
        .filter(({ from }) => isIn(from, 'examples'))
        .filter(
          ({ to }) => !isIn(to, 'examples') && !isIn(to, 'postlane') && !to.startsWith('node:'),
        )
        .map(show),
    broken: {
      'examples/a.ts': "import '../runtime/index.ts';\nimport ws from 'ws';",
      'examples/b.ts': "import 'postlane/testing';\nimport 'node:fs';\nimport './a.ts';",
    },
    found: ['examples/a.ts → runtime/index.ts', 'examples/a.ts → ws'],
  },
];

const root = fileURLToPath(new URL('..', import.meta.url));
const sources: Sources = Object.fromEntries(
  ['mailboxes', 'transports', 'runtime', 'examples'].flatMap((folder) =>
    readdirSync(`${root}${folder}`, { recursive: true, encoding: 'utf8' })
      .filter((path) => /\.m?[jt]s$/.test(path))
      .map((path) => `${folder}/${path.replaceAll('\\', '/')}`)
      .map((file) => [file, readFileSync(`${root}${file}`, 'utf8')]),
  ),
);

describe.each(RULES)('$says', ({ violations, broken, found }) => {
  it('holds', () => {
    expect(violations(sources)).toEqual([]);
  });

  it('fails where it is broken', () => {
    expect(violations(broken)).toEqual(found);
  });
});

it('no layer is under itself, and each of its paths exists', () => {
  expect(Object.keys(LAYERS).filter((layer) => layersUnder(layer).has(layer))).toEqual([]);
  const files = Object.keys(sources);
  expect(PATHS.filter(({ path }) => !files.some((file) => isIn(file, path)))).toEqual([]);
});
