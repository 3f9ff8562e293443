import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Batch } from '../../mailboxes/recoverable/batch.ts';
import {
  type Entry,
  type Extent,
  type Key,
  type Page,
  type Store,
  type StoreCounters,
  zeroCounters,
} from '../../mailboxes/recoverable/store.ts';
import type { MemoryStoreData } from './memory-store-data.ts';

/** One opening of a memory store. It does all its work in microtasks, so it is deterministic. */
export class MemoryStoreSession implements Store {
  readonly counters: StoreCounters = zeroCounters();
  /** Why it takes no more work. */
  refusal: PostlaneError | undefined = undefined;
  private readonly contents: MemoryStoreData;
  private readonly write: (batch: Batch) => void;

  /** `write` applies a batch, unless it crashes the store first. It may also crash it afterwards. */
  constructor(contents: MemoryStoreData, write: (batch: Batch) => void) {
    this.contents = contents;
    this.write = write;
  }

  async commit(batch: Batch): Promise<void> {
    this.check();
    this.write(batch);
    this.check();
    this.counters.syncs++;
    this.counters.writes++;
    this.counters.bytesWritten += batch.length;
    this.counters.valuesWritten += batch.values;
  }

  async get(owner: string, space: number, key: Key): Promise<Uint8Array | undefined> {
    this.check();
    const entry = this.contents.entries(owner, space)?.get(key);
    return entry && this.read(entry).value;
  }

  async scan(owner: string, space: number, { after, limit, maxBytes }: Page): Promise<Entry[]> {
    this.check();
    const page: Entry[] = [];
    let bytes = 0;
    for (const entry of this.contents.sorted(owner, space, after).slice(0, limit)) {
      bytes += entry.value.length;
      if (bytes > maxBytes && page.length > 0) break;
      page.push(this.read(entry));
    }
    return page;
  }

  async extent(owner: string, space: number): Promise<Extent> {
    this.check();
    const keys = this.contents.sorted(owner, space).map(({ key }) => key);
    return { count: keys.length, last: keys.findLast((key) => typeof key === 'number') };
  }

  async *owners(space?: number): AsyncIterable<string[]> {
    this.check();
    const owners = this.contents.owners(space);
    if (owners.length > 0) yield owners;
  }

  lacks(owner: string, space: number, key?: Key): boolean {
    const entries = this.contents.entries(owner, space);
    return !this.refusal && (entries === undefined || (key !== undefined && !entries.has(key)));
  }

  async expire(time: number): Promise<void> {
    this.check();
    this.contents.expire(time);
  }

  async close(): Promise<void> {
    this.refusal ??= new PostlaneError('STORE_FAILED', 'The store is closed. Open it again.');
  }

  private check(): void {
    if (this.refusal) throw this.refusal;
  }

  private read(entry: Entry): Entry {
    this.counters.reads++;
    this.counters.valuesRead++;
    this.counters.bytesRead += entry.value.length;
    return { ...entry, value: entry.value.slice() };
  }
}
