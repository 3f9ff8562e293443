import { cpSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { basename, join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { onTestFinished } from 'vitest';

const root = fileURLToPath(new URL('../..', import.meta.url));
const dist = join(root, 'dist');
const joined = join(root, '.tmp', 'joined');

/** The files that are found by their path: entry points, and where threads begin. */
const ENTRIES = [
  'index',
  'cluster/index',
  'cluster/lease-renewer',
  'remote/cluster-refs',
  'remote/worker-setup',
  'persistence/worker-setup',
  'system/worker-main',
  'telemetry/worker-setup',
];

/**
 * Joins the built package into a few files. It is for tests that start many threads or processes,
 * each of which would spend most of its life finding files.
 */
export async function joinBuild() {
  const { build } = await import('esbuild');
  const keepUrl = ({ path }) => {
    const url = pathToFileURL(join(joined, relative(root, path)));
    return { contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', `"${url}"`) };
  };
  rmSync(joined, { recursive: true, force: true });
  await build({
    entryPoints: ENTRIES.map((name) => join(dist, 'runtime', `${name}.js`)),
    outdir: join(joined, 'dist/runtime'),
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    external: ['ws', 'pg', '@opentelemetry/api'],
    banner: {
      js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url);",
    },
    plugins: [
      {
        name: 'keep-urls',
        setup: ({ onLoad }) =>
          onLoad({ filter: /\.js$/ }, (file) =>
            file.path.startsWith(dist) ? keepUrl(file) : null,
          ),
      },
    ],
    logLevel: 'error',
  });
  cpSync(join(root, 'package.json'), join(joined, 'package.json'));
}

/**
 * Copies a program and its modules to where 'postlane' and 'postlane/postgres' are the joined
 * build, and returns the program's path there. The copies last until the current test ends.
 */
export function besideJoinedBuild(program: URL, ...modules: URL[]): string {
  const directory = mkdtempSync(join(joined, 'program-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  const copy = (url: URL) => {
    const path = join(directory, basename(fileURLToPath(url)));
    cpSync(url, path);
    return path;
  };
  modules.forEach(copy);
  return copy(program);
}
