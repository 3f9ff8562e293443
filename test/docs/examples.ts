// Turns the manual's `ts` blocks into files, with a folder for each page.
//
// - A block whose first line is `// name.ts` is that file, exactly as shown. It is run, unless
//   another file of its page imports it.
// - Any other block is a fragment, and is only compiled. What it uses without declaring comes from
//   preludes/PAGE.ts. A block that needs nothing from there is a whole program, and is run too.
// - A comment after `console.log(…);` states the line printed. `<name>` stands for any word, and
//   `a, then b` for a first and a second run. Other text after a comma is a remark.

import { execFile, spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { type Page, root } from './manual.ts';

export interface Example {
  /** The page and line of the block. */
  readonly where: string;
  readonly file: string;
  readonly source: string;
  readonly kind: 'program' | 'module' | 'fragment' | 'needs other hosts';
}

const OTHER_LANGUAGES = ['', 'sh', 'sql', 'json', 'mermaid'];

const folderOf = (page: Page) => basename(page.path, '.md');

function preludeOf(page: Page) {
  const path = join(root, 'test/docs/preludes', `${folderOf(page)}.ts`);
  return fs.existsSync(path) ? fs.readFileSync(path, 'utf8') : '';
}

/** The names that `code` imports, declares at its top level, or lists in an `export { … }`. */
function declaredIn(code: string) {
  const declaration =
    /^(?:export )?(?:declare )?(?:async )?(?:import|export|\* as|const|let|function|type) (\w+|\{[^}]*\})/gm;
  return [...code.matchAll(declaration)].flatMap((match) => match[1].match(/\w+/g) ?? []);
}

/** Whether the code names a host other than this one, or takes its settings from the environment. */
function reachesOut(code: string) {
  const hosts = [...code.matchAll(/(?::\/\/|\bhost: ['"`])([\w.$[-]+)|\b(\d+(?:\.\d+){3})\b/g)];
  return (
    code.includes('process.env') ||
    hosts.some((match) => !['127.0.0.1', 'localhost'].includes(match[1] ?? match[2]))
  );
}

export function examplesOf(page: Page): Example[] {
  const offered = declaredIn(preludeOf(page).replace(/^import .*/gm, ''));
  const blocks = page.blocks.filter(({ language }) => !OTHER_LANGUAGES.includes(language));
  const isImported = (name: string) => blocks.some(({ code }) => code.includes(`'./${name}'`));
  const withImports = (code: string): string =>
    code.replace(/'\.\/([\w.-]+\.ts)'/g, (_, name) =>
      withImports(blocks.find((block) => block.code.startsWith(`// ${name}\n`))?.code ?? ''),
    );
  return blocks.map(({ language, line, code }) => {
    const where = `${page.path}:${line}`;
    if (language !== 'ts') throw new Error(`${where}: a \`${language}\` block would go unchecked`);
    const name = code.match(/^\/\/ ([\w.-]+\.ts)\n/)?.[1];
    const file = `${folderOf(page)}/${name ?? `line-${line}.ts`}`;
    const own = declaredIn(code);
    const used: string[] = code.replace(/'.*?'|\/\/.*|\.\w+|\w+:/g, ' ').match(/\w+/g) ?? [];
    const needs = name ? [] : offered.filter((word) => used.includes(word) && !own.includes(word));
    if (needs.length > 0) {
      // At the end, so that the lines keep their numbers.
      const source = `${code}import { ${needs.join(', ')} } from './prelude.ts';\n`;
      return { where, file, source, kind: 'fragment' };
    }
    const local = name && isImported(name) ? 'module' : 'program';
    const kind = reachesOut(withImports(code)) ? 'needs other hosts' : local;
    return { where, file, source: code, kind };
  });
}

/** Writes the pages' examples into the empty folder `project`, and returns what tsc objects to. */
export function compile(project: string, pages: Page[]) {
  const write = (file: string, text: string) => {
    fs.mkdirSync(dirname(join(project, file)), { recursive: true });
    fs.writeFileSync(join(project, file), text, { flag: 'wx' });
  };
  for (const page of pages) {
    write(`${folderOf(page)}/prelude.ts`, preludeOf(page));
    for (const { file, source } of examplesOf(page)) write(file, source);
  }
  fs.mkdirSync(join(project, 'node_modules'));
  fs.symlinkSync(root, join(project, 'node_modules/postlane'));
  for (const name of ['@types', '@opentelemetry', 'pg', 'pino', 'rxjs']) {
    fs.symlinkSync(join(root, 'node_modules', name), join(project, 'node_modules', name));
  }
  write('package.json', '{ "type": "module" }');
  // What `tsc --init` gives, with the README's additions, and a target that Node 20 runs.
  const compilerOptions = {
    module: 'nodenext',
    target: 'es2022',
    lib: ['esnext'],
    types: ['node'],
    rewriteRelativeImportExtensions: true,
    strict: true,
    noUncheckedIndexedAccess: true,
    exactOptionalPropertyTypes: true,
    verbatimModuleSyntax: true,
    moduleDetection: 'force',
    declaration: true,
    skipLibCheck: true,
  };
  write('tsconfig.json', JSON.stringify({ compilerOptions }));
  const tsc = join(root, 'node_modules/.bin/tsc');
  const { stdout, stderr, status } = spawnSync(tsc, { cwd: project, encoding: 'utf8' });
  return status === 0 ? '' : `tsc exited with ${status}\n${stdout}${stderr}`;
}

function states(comment: string, line: string) {
  const readings = [comment, comment.replace(/, [a-z ]+$/, '')];
  return readings.some((text) => {
    const pattern = text.replace(/[^\w<> ]/g, '\\$&').replace(/<\w+>/g, '\\S+');
    return new RegExp(`^${pattern}$`).test(line);
  });
}

/** Runs a compiled program. Rejects unless it ends by itself, quietly, having printed what it says. */
export async function run(project: string, { file, source }: Example) {
  const stated = [...source.matchAll(/console\.log\(.*\); \/\/ (.*)/g)].map((match) =>
    match[1].split(', then '),
  );
  const rounds = Math.max(1, ...stated.map((each) => each.length));
  const cwd = fs.mkdtempSync(join(project, 'run-'));
  const script = join(project, file.replace(/ts$/, 'js'));
  for (let round = 0; round < rounds; round++) {
    const options = { cwd, env: {}, timeout: 20_000 };
    const { stdout, stderr } = await promisify(execFile)(process.execPath, [script], options);
    if (stderr) throw new Error(`${file} complained:\n${stderr}`);
    const lines = stdout.split('\n');
    for (const comment of stated.map((each) => each[round] ?? each[0])) {
      const at = lines.findIndex((line) => states(comment, line));
      if (at < 0) throw new Error(`${file} did not print "${comment}", but:\n${stdout}`);
      lines.splice(0, at + 1);
    }
  }
}
