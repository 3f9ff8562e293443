import { createRequire } from 'node:module';
import { isAbsolute } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type ResourceLimits, Worker } from 'node:worker_threads';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { explainDenial, workerDenial } from '../../mailboxes/permission-model.ts';
import { forwardOutput } from './stdio.ts';

const isTypeScript = (url: string): boolean => /\.[cm]?tsx?$/.test(new URL(url).pathname);

// Plain JavaScript, evaluated rather than loaded from a file, so that it starts whatever flags and
// loaders the process has. `tsx` is set only when postlane itself runs from its TypeScript source.
// Node gives evaluated code CommonJS's variables as globals, where they would mislead any module
// that asks `typeof __dirname` or `typeof module`.
const BOOTSTRAP = `import('node:worker_threads').then(async ({ workerData: { entry, tsx } }) => {
  for (const name of ['require', 'module', 'exports', '__filename', '__dirname']) delete globalThis[name];
  if (tsx) (await import(tsx)).register();
  await (await import(entry)).main();
}).catch((error) => process.nextTick(() => { throw error; }));`;

/**
 * Starts a worker that calls `main()` of the module at `entry`, with `workerData.setup`. Throws if
 * no thread can be made. No `execArgv` is given: Node refuses there many flags that it inherits.
 */
export function launch(entry: URL, setup: unknown, resourceLimits?: ResourceLimits): Worker {
  const denial = workerDenial();
  if (denial) throw denial;
  let tsx: string | undefined;
  if (isTypeScript(entry.href)) {
    const manifest = pathToFileURL(createRequire(entry).resolve('tsx/package.json'));
    tsx = new URL('dist/esm/api/index.mjs', manifest).href;
  }
  const workerData = { entry: entry.href, tsx, setup };
  const worker = new Worker(BOOTSTRAP, { eval: true, workerData, resourceLimits });
  // The options `stdout` and `stderr` would keep the process alive for a worker that is unref'd.
  forwardOutput(worker.stdout, process.stdout);
  forwardOutput(worker.stderr, process.stderr);
  return worker;
}

let typeScriptSupport: Promise<boolean> | undefined;

// Neither tsx's nor vitest's hooks reach a worker, so each worker registers its own.
async function registerTsx(): Promise<boolean> {
  // Not literals, or a bundler would insist on finding this optional package.
  const loaders = ['esm', 'cjs'].map((format) => import(`tsx/${format}/api`));
  const found: { register(): unknown }[] = await Promise.all(loaders).catch(() => []);
  for (const loader of found) loader.register();
  return found.length > 0;
}

/** Imports a user's module on a worker. It is a URL or an absolute path, and may be TypeScript. */
export async function importModule(module: string): Promise<Record<string, unknown>> {
  const url = isAbsolute(module) ? pathToFileURL(module).href : module;
  return importUrl(url).catch((error) => {
    throw explainDenial(error, `import ${url}`);
  });
}

async function importUrl(url: string): Promise<Record<string, unknown>> {
  if (!isTypeScript(url)) return import(url);
  typeScriptSupport ??= registerTsx();
  if ((await typeScriptSupport) || (process.features as { typescript?: unknown }).typescript)
    return import(url);
  throw new PostlaneError(
    'BAD_DEFINITION',
    `A worker cannot load ${url} because it is TypeScript. Run \`npm install tsx\`, or compile it first.`,
  );
}
