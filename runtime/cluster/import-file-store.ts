import { copyStore } from '../../mailboxes/recoverable/copy.ts';
import { readFileStore } from '../../mailboxes/recoverable/file/inspect.ts';
import type { Source } from '../../mailboxes/recoverable/postgres/connections.ts';
import { isCopying, setCopying } from '../../mailboxes/recoverable/postgres/schema.ts';
import type { Store } from '../../mailboxes/recoverable/store.ts';
import { takeWholeStore } from './local-member.ts';
import type { Settings } from './options.ts';

/** The schema is marked for as long as it holds only a part, so that no node starts on it. */
export async function copyInto(
  directory: string,
  source: Source,
  settings: Settings,
): Promise<{ values: number; bytes: number }> {
  const files = await readFileStore(directory);
  try {
    const { database, store } = await takeWholeStore(source, settings);
    try {
      if (await isCopying(database)) await database.insist(['TRUNCATE entries']);
      else if (await isEmpty(store)) await setCopying(database, true);
      const report = await copyStore(files, store);
      await setCopying(database, false);
      return report;
    } finally {
      await store.close();
    }
  } finally {
    await files.close();
  }
}

async function isEmpty(store: Store): Promise<boolean> {
  for await (const owners of store.owners()) if (owners.length > 0) return false;
  return true;
}
