import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { constants, existsSync } from 'node:fs';
import { chmod, link, open, readdir, rename, unlink } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { isRestricted, mayAccess } from '../../permission-model.ts';
import { sleep } from '../../timers.ts';
import { hasCode, type Unlock } from './disk.ts';

/** Flags that make `open` take a lock which ends with the process. Node passes them through. */
const BSD_EXCLUSIVE = 0x20 | constants.O_NONBLOCK;
const EXCLUSIVE: Partial<Record<NodeJS.Platform, number>> = {
  darwin: BSD_EXCLUSIVE,
  freebsd: BSD_EXCLUSIVE,
  netbsd: BSD_EXCLUSIVE,
  openbsd: BSD_EXCLUSIVE,
  win32: 0x10000000,
};

const SOCKET_NAME = /^lock-[0-9a-f]{16}(\.new|\.held)?$/;
const MAX_SOCKET_PATH_BYTES = 103;
const MAX_ROUNDS = 40;

/** Takes a lock that dies with this process. Resolves to nothing if someone else holds it. */
export async function lockDirectory(directory: string): Promise<Unlock | undefined> {
  const exclusive = EXCLUSIVE[process.platform];
  if (exclusive === undefined) return lockBySocket(directory);
  try {
    const file = await open(join(directory, 'lock'), constants.O_CREAT | exclusive);
    return () => file.close();
  } catch (error) {
    if (hasCode(error, 'EAGAIN', 'EBUSY')) return undefined;
    throw error;
  }
}

/**
 * Each opener listens on a socket in the directory, under a name that is never used again, and
 * only then looks for others. Of two openers at least one sees the other, so at most one finds
 * itself alone. The sockets are files, so containers that share the volume see them, and the kernel
 * answers for an owner that is frozen.
 */
async function lockBySocket(directory: string): Promise<Unlock | undefined> {
  const handle = await open(directory, constants.O_RDONLY);
  let unlock: Unlock | undefined;
  try {
    // A socket's path is limited to about 100 bytes, and Node cuts a longer one short silently.
    const alias = `/proc/self/fd/${handle.fd}`;
    const isAllowed = mayAccess('fs.read', alias) && mayAccess('fs.write', alias);
    const base = isAllowed && existsSync(alias) ? alias : directory;
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const result = await contend(base).catch(async (error) => {
        // Whoever cannot make a socket here, for lack of rights or room, can still see an owner.
        if ((await liveRivals(base, '').catch(() => [])).length === 0) throw error;
        return 'held' as const;
      });
      if (result === 'held') break;
      if (result !== 'contended') {
        unlock = () => result().finally(() => handle.close());
        break;
      }
      await sleep(Math.random() * Math.min(200, 4 * 2 ** round));
    }
    return unlock;
  } finally {
    if (!unlock) await handle.close();
  }
}

async function contend(base: string): Promise<Unlock | 'held' | 'contended'> {
  const name = `lock-${randomBytes(8).toString('hex')}`;
  const path = join(base, name);
  if (Buffer.byteLength(`${path}.held`) > MAX_SOCKET_PATH_BYTES) {
    const reason = isRestricted()
      ? 'under --permission it may have 76 bytes, unless --allow-fs-read and --allow-fs-write cover /proc/self/fd/*'
      : '/proc is not mounted';
    throw new Error(`the path is too long for a lock socket, and ${reason}`);
  }
  const server = createServer((socket) => socket.destroy()).unref();
  server.listen({ path: `${path}.new`, exclusive: true });
  // The event, like the callback of `close`, needs a `nextTick`, which a test may have faked.
  if (!server.listening) await once(server, 'listening');
  // A failed accept, say for lack of descriptors, leaves the socket listening.
  server.on('error', () => {});
  const withdraw = async (): Promise<void> => {
    server.close();
    // Not `rm`: it stats the socket, after which Node resolves its next import past no symlink.
    await Promise.allSettled([unlink(`${path}.held`), unlink(path)]);
  };
  let won = false;
  try {
    // The next owner may be another user, and must be able to tell that this one has died.
    await chmod(`${path}.new`, 0o666);
    // Between bind and listen a socket looks dead. So it gets its real name only now.
    await rename(`${path}.new`, path);
    const rivals = await liveRivals(base, name);
    if (rivals.some((rival) => rival.endsWith('.held'))) return 'held';
    if (rivals.some((rival) => !rival.endsWith('.new'))) return 'contended';
    // Only a hint, which spares later openers their retries.
    await link(path, `${path}.held`).catch(() => {});
    won = true;
    return withdraw;
  } catch (error) {
    // A rival took the new socket for a dead one, and removed it.
    if (hasCode(error, 'ENOENT')) return 'contended';
    throw error;
  } finally {
    if (!won) await withdraw();
  }
}

/** The names of the other sockets that may have a listener. Removes the rest. */
async function liveRivals(base: string, own: string): Promise<string[]> {
  const rivals: string[] = [];
  for (const name of await readdir(base)) {
    if (name === own || !SOCKET_NAME.test(name)) continue;
    const socket = connect(join(base, name));
    try {
      await once(socket, 'connect');
      rivals.push(name);
    } catch (error) {
      if (hasCode(error, 'ECONNREFUSED', 'ENOENT')) await unlink(join(base, name)).catch(() => {});
      else rivals.push(name);
    } finally {
      socket.on('error', () => {}).destroy();
    }
  }
  return rivals;
}
