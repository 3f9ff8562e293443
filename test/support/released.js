// Plain JavaScript with no test runner, so that any script can use the released build.

import { execFileSync, execSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** Today's package must open this commit's stores, run its programs and link with its nodes. */
export const RELEASED_COMMIT = '58614e3715c8fb6e7825441f5381918134747c07';

const root = fileURLToPath(new URL('../..', import.meta.url));

function unpack(commit, directory) {
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: root }).status !== 0) {
    throw new Error(
      `The released commit ${commit} is not in this copy's git history. Use a full clone, or run: git fetch --unshallow`,
    );
  }
  const input = execFileSync('git', ['archive', commit], { cwd: root, maxBuffer: Infinity });
  execFileSync('tar', ['-x', '-C', directory], { input });
}

/**
 * The directory of the released package, with its sources and its build. It is built at the first
 * call, and kept. It takes the compiler and its dependencies from this checkout's `node_modules`.
 */
export function releasedPackage() {
  const directory = join(root, '.tmp', 'released', RELEASED_COMMIT);
  if (existsSync(directory)) return directory;
  mkdirSync(dirname(directory), { recursive: true });
  // Renamed only once it is whole, so that a build that broke off is never taken for one.
  const draft = mkdtempSync(`${directory}-`);
  try {
    unpack(RELEASED_COMMIT, draft);
    execSync('npm run --silent build', { cwd: draft, stdio: ['ignore', 2, 2] });
    renameSync(draft, directory);
  } catch (error) {
    // Another process may have finished first.
    if (!existsSync(directory)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return directory;
}
