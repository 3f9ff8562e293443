import { createHash } from 'node:crypto';
import { statSync } from 'node:fs';
import { sep } from 'node:path';
import { type RefOf, recoverable, type System } from 'postlane';
import { Totals } from './actors.ts';
import { chunksOf, type TextFile } from './files.ts';

/** The files that are not in `directory`, so that a store among the inputs is not counted. */
export function outside(directory: string | undefined, files: TextFile[]): TextFile[] {
  if (directory === undefined) return files;
  const prefix = Buffer.from(directory + sep);
  return files.filter(({ path }) => !prefix.equals(path.subarray(0, prefix.length)));
}

/** The stored totals of an earlier count of these very files, or new ones. */
export async function resumeTotals(
  system: System,
  files: readonly TextFile[],
  say: (message: string) => void,
): Promise<RefOf<typeof Totals>> {
  const args = fingerprint(files);
  const attach = (): Promise<RefOf<typeof Totals>> =>
    system.spawn(Totals, { name: 'totals', args, mailbox: recoverable() });
  const totals = await attach();
  if ((await totals.ask('inputs')) !== args) {
    say('the files have changed since the stored count began, so it starts again');
    await totals.delete();
    return attach();
  }
  const bytes = await totals.ask('bytesDone');
  if (bytes > 0) say(`resuming, with ${bytes.toLocaleString('en-US')} bytes already counted`);
  return totals;
}

/** Differs if a file is added, removed or written to, or the work is divided another way. */
function fingerprint(files: readonly TextFile[]): string {
  const hash = createHash('sha256');
  for (const chunk of chunksOf(files)) {
    hash.update(`${chunk.length}\0`);
    for (const { path, start, end } of chunk) {
      hash.update(path).update(`\0${start} ${end} ${start === 0 ? changedAt(path) : ''}\0`);
    }
  }
  return hash.digest('hex');
}

/** Unlike the time of modification, the time of change cannot be set back. */
function changedAt(path: Buffer): bigint | undefined {
  try {
    return statSync(path, { bigint: true }).ctimeNs;
  } catch {
    // The count itself reports a file that cannot be read.
    return undefined;
  }
}
