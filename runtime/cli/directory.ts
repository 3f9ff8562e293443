import { randomBytes } from 'node:crypto';
import { lstat, readdir, rename, rm } from 'node:fs/promises';
import { dirname, join, resolve, sep } from 'node:path';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { mayAccess } from '../../mailboxes/permission-model.ts';
import { copyStore } from '../../mailboxes/recoverable/copy.ts';
import { hasCode } from '../../mailboxes/recoverable/file/disk.ts';
import { openFileStore } from '../../mailboxes/recoverable/file/file-store.ts';
import { readFileStore } from '../../mailboxes/recoverable/file/inspect.ts';
import { patiently, realDisk } from '../../mailboxes/recoverable/file/real-disk.ts';
import type { Store, StoreReader } from '../../mailboxes/recoverable/store.ts';

const STORE_FILE = /^(root|segment|index)-\d+$/;

/** Comes before the lock, so that a directory which is not a store is not so much as touched. */
export async function checkIsStore(directory: string): Promise<void> {
  const notOne = (reason: string): Error =>
    new Error(`${resolve(directory)} is not a store: ${reason}. Check the path.`);
  const names = await readdir(directory).catch((error) => {
    if (hasCode(error, 'ENOENT')) throw notOne('there is no such directory');
    throw hasCode(error, 'ENOTDIR') ? notOne('it is not a directory') : error;
  });
  if (!names.some((name) => STORE_FILE.test(name))) throw notOne("it has none of a store's files");
}

/** The store is locked until `work` is over. */
export async function reading<T>(
  directory: string,
  work: (reader: StoreReader) => Promise<T>,
): Promise<T> {
  await checkIsStore(directory);
  const reader = await readFileStore(directory);
  return work(reader).finally(() => reader.close());
}

export async function checkIsNew(target: string, source: string): Promise<void> {
  const path = resolve(target);
  const parent = dirname(path);
  if (!mayAccess('fs.read', parent) || !mayAccess('fs.write', `${path}.partial`)) {
    const all = join(parent, '*');
    const text = `The copy is made beside ${path}, and then renamed. Run Node with --allow-fs-read=${all} and --allow-fs-write=${all}.`;
    throw new PostlaneError('NOT_ALLOWED', text);
  }
  if (await lstat(path).catch(() => undefined)) {
    throw new Error(`${path} already exists. Name a directory that does not.`);
  }
  if (path.startsWith(resolve(source) + sep)) {
    throw new Error(`${path} lies inside the store. Name a directory outside it.`);
  }
}

/** Half a copy would open as a sound store, so it gets its name only when it is whole. */
export async function writeCopy(
  source: StoreReader,
  target: string,
  finish?: (copy: Store) => Promise<void>,
): Promise<{ values: number; bytes: number }> {
  const path = resolve(target);
  const partial = `${path}.partial-${randomBytes(4).toString('hex')}`;
  try {
    const store = await openFileStore(partial);
    const copied = await copyStore(source, store)
      .then(async (size) => {
        await finish?.(store);
        return size;
      })
      .finally(() => store.close());
    await patiently(() => rename(partial, path));
    await realDisk(dirname(path)).syncDirectory();
    return copied;
  } catch (error) {
    await rm(partial, { recursive: true, force: true }).catch(() => {});
    throw error;
  }
}
