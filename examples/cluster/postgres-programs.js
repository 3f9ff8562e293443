// Finds an installed PostgreSQL server.

import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';

const DEBIAN_VERSIONS = '/usr/lib/postgresql';
const EXTENSION = process.platform === 'win32' ? '.exe' : '';

const hasServer = (directory) =>
  ['initdb', 'postgres'].every((name) => existsSync(join(directory, name + EXTENSION)));

function* candidates(env, debianVersions) {
  yield* (env.PATH ?? '').split(delimiter);
  yield spawnSync('pg_config', ['--bindir'], { env, encoding: 'utf8' }).stdout?.trim();
  const versions = existsSync(debianVersions) ? readdirSync(debianVersions) : [];
  versions.sort((a, b) => b.localeCompare(a, 'en', { numeric: true }));
  yield* versions.map((version) => join(debianVersions, version, 'bin'));
}

/**
 * The directory that holds `initdb` and `postgres`. It is `POSTGRES_BIN` if that is set. Otherwise
 * it is looked for on `PATH`, where `pg_config` says, and among Debian's versions, newest first.
 */
export function findPostgres(env = process.env, debianVersions = DEBIAN_VERSIONS) {
  if (env.POSTGRES_BIN) {
    if (hasServer(env.POSTGRES_BIN)) return resolve(env.POSTGRES_BIN);
    throw new Error(
      `POSTGRES_BIN is ${env.POSTGRES_BIN}, which does not hold initdb and postgres. Correct it, or unset it.`,
    );
  }
  for (const directory of candidates(env, debianVersions)) {
    if (directory && hasServer(directory)) return resolve(directory);
  }
  throw new Error(
    'No PostgreSQL server was found. Install version 13 or later (on Debian: apt-get install postgresql), or set POSTGRES_BIN to the directory that holds its initdb and postgres.',
  );
}
