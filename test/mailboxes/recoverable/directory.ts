import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

/** An empty directory, removed when the current test ends. */
export function temporaryDirectory(onFinished = onTestFinished) {
  const directory = mkdtempSync(join(tmpdir(), 'postlane-store-'));
  onFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}
