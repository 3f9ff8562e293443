import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';

const PROGRAM = '/usr/sbin/pgbouncer';
const NOBODY = 65_534;

/** In CI its absence is a failure. */
export const lacksPgBouncer = !process.env.CI && !fs.existsSync(PROGRAM);

async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/**
 * A PgBouncer in transaction mode on loopback, which ends with the current test. It has two server
 * connections, takes them in turn, and wipes the session after every transaction.
 */
export async function startPgBouncer(target: string) {
  const url = new URL(target);
  // It refuses to run as root, and another user may not be able to reach root's directories.
  const isRoot = process.getuid?.() === 0;
  const home = fs.mkdtempSync(join(isRoot ? '/tmp' : tmpdir(), 'postlane-pgbouncer-'));
  if (isRoot) fs.chownSync(home, NOBODY, NOBODY);
  const port = await freePort();
  const settings = [
    '[databases]',
    `* = host=127.0.0.1 port=${url.port}`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = scram-sha-256',
    'auth_file = users',
    'pool_mode = transaction',
    'default_pool_size = 2',
    'server_round_robin = 1',
    'server_reset_query_always = 1',
  ];
  fs.writeFileSync(join(home, 'settings'), settings.join('\n'));
  fs.writeFileSync(join(home, 'users'), `"${url.username}" "${url.password}"\n`);
  const user = isRoot ? { uid: NOBODY, gid: NOBODY } : {};
  const child = spawn(PROGRAM, ['settings'], { cwd: home, ...user });
  const closed = once(child, 'close');
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await closed;
    fs.rmSync(home, { recursive: true });
  });
  let log = '';
  await new Promise<void>((resolve, reject) => {
    child.stderr.on('data', (chunk) => {
      log = log.slice(-2000) + chunk;
      if (log.includes('process up')) resolve();
    });
    closed.then(() => reject(new Error(`PgBouncer did not start:\n${log}`)), reject);
  });
  url.port = String(port);
  return url.href;
}
