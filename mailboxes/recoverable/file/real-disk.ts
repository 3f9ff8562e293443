import { constants, write } from 'node:fs';
import { type FileHandle, mkdir, open, readdir, rmdir, unlink } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { isDenial, isRestricted } from '../../permission-model.ts';
import { sleep } from '../../timers.ts';
import { type Disk, type DiskFile, hasCode, type OpenMode } from './disk.ts';
import { lockDirectory } from './lock.ts';

const { O_RDONLY, O_RDWR, O_WRONLY, O_CREAT, O_TRUNC, O_DSYNC } = constants;
const FLAGS = { read: O_RDONLY, write: O_RDWR, create: O_RDWR | O_CREAT | O_TRUNC };

/**
 * On Linux a write with O_DSYNC is a write and an fdatasync, in one trip to the thread pool. On
 * macOS it would stop at the drive's cache, which Node's fdatasync flushes.
 */
const HAS_DURABLE_WRITES = process.platform === 'linux';

const PATIENCE_MS = 30_000;
const MAX_PAUSE_MS = 100;

/**
 * Repeats a call that fails, having done nothing, for a reason that soon passes: a burst of sockets
 * has taken every descriptor, or on Windows a virus scanner holds the file. Never for a write or a
 * sync, whose failure may have lost data.
 */
export async function patiently<T>(call: () => Promise<T>, patienceMs = PATIENCE_MS): Promise<T> {
  for (let waitedMs = 0; ; ) {
    try {
      return await call();
    } catch (error) {
      const isHeld = process.platform === 'win32' && hasCode(error, 'EPERM', 'EBUSY', 'EACCES');
      if (!(isHeld || hasCode(error, 'EMFILE', 'ENFILE')) || waitedMs >= patienceMs) throw error;
    }
    const pauseMs = Math.min(waitedMs + 1, MAX_PAUSE_MS);
    await sleep(pauseMs);
    waitedMs += pauseMs;
  }
}

export function realDisk(path: string): Disk {
  const directory = resolve(path);
  return {
    directory,
    prepare: () => prepareDirectory(directory),
    lock: () => lockDirectory(directory),
    list: () => patiently(() => readdir(directory)),
    open: (name, mode) => patiently(() => openFile(join(directory, name), mode)),
    remove: (name) => patiently(() => unlink(join(directory, name))),
    syncDirectory: () => syncDirectory(directory),
  };
}

async function prepareDirectory(directory: string): Promise<void> {
  // Windows refuses to make the root of a drive, even with `recursive`.
  if (directory === dirname(directory)) return;
  const made = await mkdir(directory, { recursive: true });
  const upwards: string[] = [];
  for (let child = directory; child.length >= (made ?? directory).length; child = dirname(child)) {
    upwards.push(child);
  }
  try {
    // Some versions of Node refuse every sync under the permission model. Find out before any write.
    if (isRestricted()) await syncDirectory(directory);
    // Also when it was there: whoever made it may have been killed before syncing.
    for (const child of upwards) {
      await syncDirectory(dirname(child)).catch((error) => {
        // A parent may be closed to this user, or to this application on macOS.
        const isClosed = hasCode(error, 'EACCES', 'EPERM', 'EROFS', 'EINVAL');
        if (!isClosed && !(isDenial(error) && made === undefined)) throw error;
      });
    }
  } catch (error) {
    // The next try would take it for a directory that somebody else had made, and made durable.
    if (isDenial(error) && made) for (const child of upwards) await rmdir(child).catch(() => {});
    throw error;
  }
}

async function openFile(path: string, mode: OpenMode): Promise<DiskFile> {
  const file = await open(path, FLAGS[mode]);
  let durable: FileHandle | undefined;
  try {
    if (HAS_DURABLE_WRITES && mode !== 'read') durable = await open(path, O_WRONLY | O_DSYNC);
  } catch (error) {
    await file.close();
    throw error;
  }
  return {
    size: async () => (await file.stat()).size,
    read: async (bytes, position) => (await file.read(bytes, 0, bytes.length, position)).bytesRead,
    write: (bytes, position) => writeAt(file, bytes, position),
    writeDurably(bytes: Uint8Array, position: number): Promise<number> {
      if (durable) return writeAt(durable, bytes, position);
      return writeAt(file, bytes, position).then((written) => file.datasync().then(() => written));
    },
    sync: () => file.datasync(),
    async close(): Promise<void> {
      await Promise.all([file.close(), durable?.close()]);
    },
  };
}

function writeAt(file: FileHandle, bytes: Uint8Array, position: number): Promise<number> {
  return new Promise((resolve, reject) => {
    write(file.fd, bytes, 0, bytes.length, position, (error, written) =>
      error ? reject(error) : resolve(written),
    );
  });
}

async function syncDirectory(path: string): Promise<void> {
  // Windows cannot sync a directory. NTFS logs a file's name along with its first sync.
  if (process.platform === 'win32') return;
  const directory = await patiently(() => open(path, O_RDONLY));
  try {
    await directory.sync();
  } finally {
    await directory.close();
  }
}
