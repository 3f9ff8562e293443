import { cpSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { onTestFinished } from 'vitest';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** The files that are found by their path, or find others by theirs. */
const ENTRIES = ['index', 'system/create', 'system/worker', 'recovery/recovery', 'recovery/attach'];

/**
 * Copies a program and its modules beside the built package, joined into a few files, and returns
 * the program's path there. For tests that start hundreds of threads or processes, each of which
 * would spend most of its life finding files. It has workers and the file store, but no nodes.
 */
export function besideJoinedBuild(program: URL, ...modules: URL[]): string {
  mkdirSync(join(root, '.tmp'), { recursive: true });
  const directory = mkdtempSync(join(root, '.tmp', 'joined-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  buildSync({
    entryPoints: ENTRIES.map((name) => join(root, 'dist/runtime', `${name}.js`)),
    outdir: join(directory, 'dist/runtime'),
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    external: ['ws', 'pg', '@opentelemetry/api'],
    banner: {
      js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url);",
    },
    logLevel: 'error',
  });
  const copy = (path: string) => {
    cpSync(path, join(directory, basename(path)));
    return join(directory, basename(path));
  };
  for (const path of [join(root, 'package.json'), ...modules.map((url) => fileURLToPath(url))])
    copy(path);
  return copy(fileURLToPath(program));
}
