import { PostlaneError } from '../../errors.ts';
import { yieldToLoop } from '../../timers.ts';
import { DamagedEntry, isDamage } from '../damage.ts';
import {
  type Entry,
  type Extent,
  type Key,
  type Page,
  SPACES,
  type StoreCounters,
  type StoreReader,
} from '../store.ts';
import type { Catalog } from './catalog.ts';
import type { Unlock } from './disk.ts';
import type { Files } from './files.ts';
import { EXPIRES_AT, NONE } from './slots.ts';
import { Values } from './values.ts';

const LISTS_PER_PAGE = 4096;

/** The reading half of the file store. Only values come from the disk. */
export class FileReader implements StoreReader {
  readonly values: Values;
  protected readonly files: Files;
  protected readonly catalog: Catalog;
  /** Why the store takes no more work. */
  protected refusal: PostlaneError | undefined;
  private readonly unlock: Unlock;
  private closing: Promise<void> | undefined;

  constructor(files: Files, catalog: Catalog, unlock: Unlock) {
    this.files = files;
    this.catalog = catalog;
    this.unlock = unlock;
    this.values = new Values(files);
  }

  get counters(): StoreCounters {
    return this.files.counters;
  }

  async get(owner: string, space: number, key: Key): Promise<Uint8Array | undefined> {
    const slot = this.catalog.find(owner, space, key);
    const [value] = await this.read(slot === NONE ? [] : [slot]);
    return value;
  }

  async scan(owner: string, space: number, page: Page): Promise<Entry[]> {
    const found = this.catalog.page(owner, space, page);
    const slots = found.map(([, slot]) => slot);
    const expiries = slots.map((slot) => this.catalog.slots.float(slot, EXPIRES_AT));
    const values = await this.read(slots).catch((error) => {
      const isNamed = found.length === 1 && isDamage(error) && error !== this.refusal;
      throw isNamed ? new DamagedEntry(found[0][0], error) : error;
    });
    return found.map(([key], i) => ({ key, value: values[i], expiresAt: expiries[i] }));
  }

  async extent(owner: string, space: number): Promise<Extent> {
    const list = this.catalog.list(owner, space);
    const extent = { count: list?.size ?? 0, last: list?.lastNumber() };
    await this.read([]);
    return extent;
  }

  async *owners(space?: number): AsyncIterable<string[]> {
    const seen = space === undefined ? new Set<string>() : undefined;
    let page: string[] = [];
    let looked = 0;
    for (let each = space ?? 0; each <= (space ?? SPACES - 1); each++) {
      for (const { owner, size } of this.catalog.listsIn(each)) {
        if (size > 0 && !seen?.has(owner)) {
          page.push(owner);
          seen?.add(owner);
        }
        if (++looked % LISTS_PER_PAGE > 0) continue;
        await this.read([]);
        if (page.length > 0) yield page;
        page = [];
        await yieldToLoop();
      }
    }
    await this.read([]);
    if (page.length > 0) yield page;
  }

  lacks(owner: string, space: number, key?: Key): boolean {
    if (this.refusal) return false;
    if (key === undefined) return !this.catalog.list(owner, space)?.size;
    return this.catalog.find(owner, space, key) === NONE;
  }

  close(): Promise<void> {
    this.refusal ??= new PostlaneError(
      'STORE_FAILED',
      `The store in ${this.files.disk.directory} is closed. Open it again.`,
    );
    this.closing ??= this.finish().finally(this.unlock);
    return this.closing;
  }

  protected finish(): Promise<void> {
    return this.values.release();
  }

  /** Resolves once all that the catalog now reflects is durable. */
  protected written(): Promise<void> | undefined {
    return undefined;
  }

  private async read(slots: number[]): Promise<Uint8Array[]> {
    if (this.refusal) throw this.refusal;
    try {
      const places = slots.map((slot) => this.catalog.placeOf(slot));
      const values = await this.values.read(places, this.written());
      this.counters.valuesRead += values.length;
      return values;
    } catch (error) {
      throw this.files.failure(error);
    }
  }
}
