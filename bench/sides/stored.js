import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createSystem, fileStore } from '../harness/postlane.js';
import { Adder } from './actors.js';

/** A new directory on the checkout's disk. The system's temporary one may be in memory. */
export function scratchDirectory() {
  const parent = fileURLToPath(new URL('../../.tmp', import.meta.url));
  mkdirSync(parent, { recursive: true });
  const directory = mkdtempSync(join(parent, 'bench-'));
  process.once('exit', () => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** A side that calls `run` with `count` Adder entities in a file store with default options. */
export async function storedSide(count, run) {
  const system = await createSystem({ store: fileStore(scratchDirectory()) });
  const adders = Array.from({ length: count }, (_, i) => system.entity(Adder, `adder-${i}`));
  return { run: () => run(adders), close: () => system.shutdown() };
}
