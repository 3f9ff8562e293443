import { PostlaneError } from '../errors.ts';
import type { Entry, Key, Page, StoreReader } from './store.ts';

/** A read has failed for what is stored, while the store itself goes on working. */
export const isDamage = (error: unknown): error is PostlaneError =>
  error instanceof PostlaneError &&
  (error.code === 'STORE_CORRUPT' || error.code === 'STORE_FORMAT');

/** The failure of a page of one entry. With its key, a reader can go past it. */
export class DamagedEntry extends PostlaneError {
  readonly key: Key;

  constructor(key: Key, { message }: PostlaneError) {
    super('STORE_CORRUPT', message);
    this.key = key;
  }
}

/** A page that ends ahead of any damaged entry. Rejects only if the first is one. */
export async function scanToDamage(
  store: Pick<StoreReader, 'scan'>,
  owner: string,
  space: number,
  page: Page,
): Promise<Entry[]> {
  for (let { limit } = page; ; limit = Math.ceil(limit / 4)) {
    try {
      return await store.scan(owner, space, { ...page, limit });
    } catch (error) {
      if (!isDamage(error) || error instanceof DamagedEntry || limit === 1) throw error;
    }
  }
}
