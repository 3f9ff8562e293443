import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { root } from '../docs/manual.ts';
import { releasedPackage } from '../support/released.js';

export const PACKAGES = { released: releasedPackage(), current: root };
export type Version = keyof typeof PACKAGES;

/** A user's project, outside this repository, in which 'postlane' is that version's package. */
export function newProject(version: Version) {
  const directory = mkdtempSync(join(tmpdir(), `postlane-${version}-`));
  const modules = join(directory, 'node_modules');
  mkdirSync(modules);
  symlinkSync(PACKAGES[version], join(modules, 'postlane'));
  symlinkSync(join(root, 'node_modules/@types'), join(modules, '@types'));
  writeFileSync(join(directory, 'package.json'), '{ "type": "module" }');
  return { directory, remove: () => rmSync(directory, { recursive: true, force: true }) };
}
