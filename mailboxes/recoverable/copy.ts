import { PostlaneError } from '../errors.ts';
import { Batch } from './batch.ts';
import { DamagedEntry, scanToDamage } from './damage.ts';
import { type Entry, type Key, type Page, SPACES, type Store, type StoreReader } from './store.ts';

const PAGE_ENTRIES = 4096;
const PAGE_BYTES = 4 * 2 ** 20;

/** All of one owner's space, a page at a time. With `onDamage`, it goes past what cannot be read. */
export async function* pages(
  store: Pick<StoreReader, 'scan'>,
  owner: string,
  space: number,
  onDamage?: (key: Key, error: PostlaneError) => void,
): AsyncIterable<Entry[]> {
  for (let after: Key | undefined; ; ) {
    const wanted: Page = { after, limit: PAGE_ENTRIES, maxBytes: PAGE_BYTES };
    let page: Entry[];
    try {
      page = await (onDamage
        ? scanToDamage(store, owner, space, wanted)
        : store.scan(owner, space, wanted));
    } catch (error) {
      if (!onDamage || !(error instanceof DamagedEntry)) throw error;
      after = error.key;
      onDamage(after, error);
      continue;
    }
    if (page.length === 0) return;
    after = page[page.length - 1].key;
    yield page;
  }
}

/** Everything in a store that nobody is writing to, space by space. */
export async function* contents(
  store: StoreReader,
): AsyncIterable<{ owner: string; space: number; entries: Entry[] }> {
  for (let space = 0; space < SPACES; space++) {
    for await (const owners of store.owners(space)) {
      for (const owner of owners) {
        for await (const entries of pages(store, owner, space)) yield { owner, space, entries };
      }
    }
  }
}

/**
 * Copies a store that nobody is writing to into an empty one. It takes many commits, so the target
 * of an interrupted copy must be discarded.
 */
export async function copyStore(
  source: StoreReader,
  target: Store,
): Promise<{ values: number; bytes: number }> {
  for await (const owners of target.owners()) {
    if (owners.length === 0) continue;
    throw new PostlaneError(
      'NOT_ALLOWED',
      'The store to copy into already holds data. Copy into a new directory or schema.',
    );
  }
  const copied = { values: 0, bytes: 0 };
  const batch = new Batch();
  for await (const { owner, space, entries } of contents(source)) {
    for (const { key, value, expiresAt } of entries) {
      batch.put(owner, space, key, value, 0, value.length, expiresAt);
      copied.values++;
      copied.bytes += value.length;
    }
    if (batch.length < PAGE_BYTES) continue;
    await target.commit(batch);
    batch.clear();
  }
  if (batch.length > 0) await target.commit(batch);
  return copied;
}
