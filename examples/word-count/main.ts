import { resolve } from 'node:path';
import { createSystem, fileStore } from 'postlane';
import { type Report, Totals } from './actors.ts';
import { type Arguments, parseArguments, USAGE } from './arguments.ts';
import { chart, ERASE_LINE, list, printable, progressLine, quantity, summary } from './display.ts';
import { listFiles, type TextFile } from './files.ts';
import { countWords } from './job.ts';
import { Helpers } from './nodes.ts';
import { outside, resumeTotals } from './resume.ts';

const { stdout, stderr, env } = process;

function warn(message: string): void {
  stderr.write(`word-count: ${printable(message)}\n`);
}

async function count(
  files: TextFile[],
  { workers, nodes, state, top, json }: Arguments,
): Promise<Report> {
  const bytes = files.reduce((sum, { size }) => sum + size, 0);
  const onProgress =
    stderr.isTTY && env.TERM !== 'dumb' && !json
      ? (done: number): void => void stderr.write(progressLine(done, bytes, stderr.columns || 80))
      : undefined;
  const helpers = nodes > 0 ? new Helpers(nodes) : undefined;
  const store = state === undefined ? undefined : fileStore(state);
  const system = await createSystem({ workers, node: helpers?.node, store, actors: [Totals] });
  try {
    const stored = store && (await resumeTotals(system, files, warn));
    onProgress?.(0);
    await helpers?.start(system);
    return await countWords(system, files, {
      workers,
      nodes: helpers?.names,
      stored,
      top,
      onProgress,
    });
  } finally {
    await system.shutdown();
    await helpers?.stop();
    if (onProgress) stderr.write(ERASE_LINE);
  }
}

function print(report: Report, json: boolean): void {
  const { files, words, distinct, top } = report;
  if (json) stdout.write(`${JSON.stringify({ files, words, distinct, top })}\n`);
  else
    stdout.write(summary(report) + (stdout.isTTY ? chart(top, stdout.columns || 80) : list(top)));
}

async function main(): Promise<number> {
  let options: Arguments;
  try {
    options = parseArguments(process.argv.slice(2));
  } catch (error) {
    for (const line of (error as Error).message.split('\n')) warn(line);
    warn('--help lists the options.');
    return 2;
  }
  if (options.help) {
    stdout.write(USAGE);
    return 0;
  }

  // npm runs a script in the package's directory, and says in INIT_CWD where the user was.
  const typedIn = env.npm_lifecycle_event === 'start' ? env.INIT_CWD : undefined;
  const listing =
    options.paths.length > 0 ? listFiles(options.paths, typedIn) : listFiles(['node_modules']);
  const state = options.state && resolve(typedIn ?? '.', options.state);
  const report = await count(outside(state, listing.files), { ...options, state });
  print(report, options.json);

  if (report.binary > 0) warn(`skipped ${quantity(report.binary, 'binary file')}`);
  if (listing.special > 0) warn(`skipped ${quantity(listing.special, 'linked or special file')}`);
  const unreadable = [...listing.unreadable, ...report.unreadable];
  for (const { path, reason } of unreadable) warn(`cannot read "${path}": ${reason}`);
  return unreadable.length > 0 ? 1 : 0;
}

for (const stream of [stdout, stderr]) {
  // A reader that has seen enough, such as `head`, is not a failure.
  stream.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE') throw error;
  });
}

process.exitCode = await main().catch((error: Error) => {
  warn(error.message);
  return 1;
});
