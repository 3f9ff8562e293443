import { PostlaneError } from '../../errors.ts';
import { isDenial, mayAccess } from '../../permission-model.ts';
import { show } from '../../validation.ts';
import type { StoreReader } from '../store.ts';
import type { Catalog, Place } from './catalog.ts';
import { placesIn } from './compaction.ts';
import { type Disk, hasCode, type Unlock } from './disk.ts';
import { FileReader } from './file-reader.ts';
import { Files } from './files.ts';
import { realDisk } from './real-disk.ts';
import { type Report, recover } from './recovery.ts';
import { Roots } from './root-files.ts';
import { DEFAULT_TUNING } from './tuning.ts';

export const MAX_LISTED_PROBLEMS = 1000;

export interface Findings {
  /** Each names a file and an offset. Only the first thousand are listed. */
  readonly problems: string[];
  problemCount: number;
  /** The values that are intact, and their size. */
  values: number;
  bytes: number;
}

/** Opens a store for reading, changing nothing. It is locked until closed. Damage is an error. */
export async function readFileStore(where: string | Disk): Promise<StoreReader> {
  return (await openReader(where)).reader;
}

/**
 * Opens what can be read of a store, changing nothing; `copyStore` makes a sound store of it. Where
 * a frame is lost its changes are missing, and those of later frames are not.
 */
export async function salvageFileStore(
  where: string | Disk,
): Promise<Findings & { readonly reader: StoreReader }> {
  const findings: Findings = { problems: [], problemCount: 0, values: 0, bytes: 0 };
  const report = (damage: string): void => {
    if (++findings.problemCount <= MAX_LISTED_PROBLEMS) findings.problems.push(damage);
  };
  const { reader, catalog, files } = await openReader(where, report);
  const check = async (places: Place[]): Promise<void> => {
    for (const [i, value] of (await reader.values.readSound(places)).entries()) {
      if (value !== undefined) {
        findings.values++;
        findings.bytes += value.length;
        continue;
      }
      const { slot } = places[i];
      const { owner, space } = catalog.listOf(slot);
      const what = `owner ${show(owner)}, space ${space}, key ${show(catalog.keyOf(slot))}`;
      report(`${reader.values.describe(places[i])} (${what})`);
      catalog.remove(slot);
    }
  };
  try {
    for await (const places of placesIn(catalog, () => true, DEFAULT_TUNING.sliceEntries)) {
      await check(places);
    }
  } catch (error) {
    await reader.close();
    throw files.failure(error);
  }
  return { ...findings, reader };
}

/** Checks the index, the tail and every live value, changing nothing. A torn tail is no problem. */
export async function verifyFileStore(where: string | Disk): Promise<Findings> {
  const { reader, ...findings } = await salvageFileStore(where);
  await reader.close();
  return findings;
}

async function openReader(
  where: string | Disk,
  report?: Report,
): Promise<{ reader: FileReader; catalog: Catalog; files: Files }> {
  const files = new Files(typeof where === 'string' ? realDisk(where) : where);
  const refuse = (damage: string): never => {
    throw files.corrupt(damage);
  };
  let unlock: Unlock | undefined;
  try {
    unlock = await files.disk.lock().catch((error) => {
      // A backup that cannot be written to cannot be locked either.
      const isDenied = isDenial(error) && !mayAccess('fs.write', files.disk.directory);
      if (isDenied || hasCode(error, 'EROFS', 'EACCES', 'EPERM', 'ENOSPC', 'EDQUOT'))
        return async () => {};
      throw error;
    });
    if (!unlock) throw files.locked();
    const recovered = await recover(files, new Roots(files), report ?? refuse);
    if (!recovered) throw noStore(files);
    const { catalog } = recovered;
    return { reader: new FileReader(files, catalog, unlock), catalog, files };
  } catch (error) {
    await unlock?.();
    throw !unlock && hasCode(error, 'ENOENT') ? noStore(files) : files.failure(error);
  }
}

const noStore = ({ disk }: Files): PostlaneError =>
  new PostlaneError('STORE_FAILED', `There is no store in ${disk.directory}. Check the path.`);
