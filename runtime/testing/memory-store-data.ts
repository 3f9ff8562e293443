import { type Batch, DELETE, DROP } from '../../mailboxes/recoverable/batch.ts';
import { type Entry, type Key, SPACES } from '../../mailboxes/recoverable/store.ts';

/** Numbers ascending, then strings. */
function compareKeys(a: Key, b: Key): number {
  if (typeof a !== typeof b) return typeof a === 'number' ? -1 : 1;
  return a < b ? -1 : Number(a > b);
}

/** What a memory store has made durable. It outlives every system that opens it. */
export class MemoryStoreData {
  /** By space, then by owner. No inner map is empty. */
  private readonly spaces = Array.from(
    { length: SPACES },
    () => new Map<string, Map<Key, Entry>>(),
  );
  /** Nothing expires before this time. */
  private firstExpiry = Infinity;

  entries(owner: string, space: number): ReadonlyMap<Key, Entry> | undefined {
    return this.spaces[space].get(owner);
  }

  /** In order, from the first key past `after`. */
  sorted(owner: string, space: number, after?: Key): Entry[] {
    return [...(this.entries(owner, space)?.values() ?? [])]
      .filter(({ key }) => after === undefined || compareKeys(key, after) > 0)
      .sort((a, b) => compareKeys(a.key, b.key));
  }

  owners(space: number | undefined): string[] {
    const spaces = space === undefined ? this.spaces : [this.spaces[space]];
    return [...new Set(spaces.flatMap((owners) => [...owners.keys()]))];
  }

  apply(batch: Batch): void {
    for (const change = batch.changes(); change.next(); ) {
      const { kind, owner, space, key, expiresAt } = change;
      if (kind === DROP) for (const owners of this.spaces) owners.delete(owner);
      else if (kind === DELETE) this.remove(owner, space, key);
      else this.put(owner, space, { key, value: new Uint8Array(change.value), expiresAt });
    }
  }

  expire(time: number): void {
    if (time < this.firstExpiry) return;
    this.firstExpiry = Infinity;
    for (const [space, owners] of this.spaces.entries()) {
      for (const [owner, entries] of owners) {
        for (const { key, expiresAt } of entries.values()) {
          if (expiresAt > time) this.firstExpiry = Math.min(this.firstExpiry, expiresAt);
          else if (expiresAt > 0) this.remove(owner, space, key);
        }
      }
    }
  }

  private put(owner: string, space: number, entry: Entry): void {
    const owners = this.spaces[space];
    owners.set(owner, (owners.get(owner) ?? new Map()).set(entry.key, entry));
    if (entry.expiresAt > 0) this.firstExpiry = Math.min(this.firstExpiry, entry.expiresAt);
  }

  private remove(owner: string, space: number, key: Key): void {
    const entries = this.spaces[space].get(owner);
    if (entries?.delete(key) && entries.size === 0) this.spaces[space].delete(owner);
  }
}
