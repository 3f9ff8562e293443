// Runs a throwaway PostgreSQL on loopback for the process that forked this one, and removes it when
// that process goes, however it goes.

import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findPostgres } from './postgres-programs.js';

const programs = findPostgres();
const NOBODY = 65_534;
// PostgreSQL refuses to run as root, and another user may not reach root's temporary directory.
const isRoot = process.getuid?.() === 0;
const home = fs.mkdtempSync(join(isRoot ? '/tmp' : tmpdir(), 'postlane-postgres-'));
const asUser = { cwd: home, env: { LC_ALL: 'C' }, ...(isRoot && { uid: NOBODY, gid: NOBODY }) };
const password = randomBytes(12).toString('hex');
let server;

process.on('exit', () => {
  server?.kill('SIGQUIT');
  fs.rmSync(home, { recursive: true, force: true, maxRetries: 5 });
});
for (const event of ['disconnect', 'SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(event, () => stop('SIGQUIT').then(() => process.exit()));
}

function initialise() {
  fs.writeFileSync(join(home, 'password'), password);
  if (isRoot) {
    for (const name of ['', 'password']) fs.chownSync(join(home, name), NOBODY, NOBODY);
    if (spawnSync(join(programs, 'initdb'), ['--version'], asUser).error?.code === 'EACCES') {
      throw new Error(
        `PostgreSQL does not run as root, and the user nobody may not run it from ${programs}. Set POSTGRES_BIN to an installation that every user can read.`,
      );
    }
  }
  const flags = ['--auth=scram-sha-256', '--pwfile=password', '--encoding=UTF8', '--no-sync'];
  execFileSync(join(programs, 'initdb'), ['-D', 'data', '-U', 'postgres', ...flags], asUser);
}

function start() {
  const settings = ['listen_addresses=127.0.0.1', 'unix_socket_directories=', `port=${port}`];
  const flags = settings.flatMap((setting) => ['-c', setting]);
  const stdio = ['ignore', 'ignore', 'pipe'];
  server = spawn(join(programs, 'postgres'), ['-D', 'data', ...flags], { ...asUser, stdio });
  return new Promise((resolve, reject) => {
    let log = '';
    server.stderr.on('data', (chunk) => {
      log = log.slice(-2000) + chunk;
      if (log.includes('ready to accept connections')) resolve();
    });
    server.once('exit', () => {
      server = undefined;
      reject(new Error(`PostgreSQL did not start:\n${log}`));
    });
  });
}

async function stop(signal) {
  if (server?.kill(signal)) await once(server, 'exit');
}

let port;
initialise();
for (let tries = 1; server === undefined; tries++) {
  // Below the ports that the system hands out, so that it is still free after a restart.
  port = randomInt(20_000, 32_000);
  await start().catch((error) => {
    if (tries === 5) throw error;
  });
}
process.on('message', async (order) => {
  await (order === 'start' ? start() : stop(order === 'crash' ? 'SIGQUIT' : 'SIGINT'));
  process.send('done');
});
if (process.connected) process.send(`postgres://postgres:${password}@127.0.0.1:${port}/postgres`);
