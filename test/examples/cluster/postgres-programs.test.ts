import { execFile } from 'node:child_process';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { findPostgres } from '../../../examples/cluster/postgres-programs.js';
import { temporaryDirectory } from '../../mailboxes/recoverable/directory.ts';

/** Makes `directory` hold some of the programs of this machine's server. */
function install(directory = temporaryDirectory(), names = ['initdb', 'postgres']) {
  mkdirSync(directory, { recursive: true });
  for (const name of names) symlinkSync(join(findPostgres(), name), join(directory, name));
  return directory;
}

it('prefers POSTGRES_BIN, then PATH, then pg_config, then Debian’s newest server', () => {
  const debian = temporaryDirectory();
  const [, newest] = ['9.6', '16', '15'].map((version) => install(join(debian, version, 'bin')));
  install(join(debian, '17', 'bin'), []);
  const [chosen, onPath, configured] = [install(), install(), install()];
  const tools = install(undefined, ['postgres']);
  writeFileSync(join(tools, 'pg_config'), `#!/bin/sh\necho '${configured}'\n`, { mode: 0o755 });
  const PATH = [tools, onPath].join(delimiter);

  expect(findPostgres({ POSTGRES_BIN: chosen, PATH }, debian)).toBe(chosen);
  expect(findPostgres({ PATH }, debian)).toBe(onPath);
  expect(findPostgres({ PATH: tools }, debian)).toBe(configured);
  expect(findPostgres({ PATH: temporaryDirectory() }, debian)).toBe(newest);
});

it('says what to install when there is no server', () => {
  const PATH = temporaryDirectory();
  expect(() => findPostgres({ PATH }, join(PATH, 'absent'))).toThrow(/install.*POSTGRES_BIN/);
});

it('starts no other server when POSTGRES_BIN is wrong', async () => {
  const launcher = new URL('../../../examples/cluster/postgres-process.js', import.meta.url);
  const env = { ...process.env, POSTGRES_BIN: temporaryDirectory() };
  await expect(
    promisify(execFile)(process.execPath, [fileURLToPath(launcher)], { env }),
  ).rejects.toThrow(`POSTGRES_BIN is ${env.POSTGRES_BIN}, which does not hold`);
});
