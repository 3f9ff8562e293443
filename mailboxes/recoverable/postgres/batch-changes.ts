import { type Batch, DROP, PUT } from '../batch.ts';
import { type Key, SPACES } from '../store.ts';
import { hexOf, isLong, keySuffix, list, spacePrefix, storedShardOf } from './rows.ts';

/** V8 holds no string, and PostgreSQL reads no message, as long as the longest batch would be. */
const PART_CHARACTERS = 16 * 2 ** 20;
/** Commas, quotes and an expiry. */
const ROW_CHARACTERS = 24;
/** The most hex that one UTF-16 unit takes. */
const UNIT_CHARACTERS = 6;

interface Put {
  readonly id: string;
  readonly owner: string;
  readonly key: Key;
  readonly start: number;
  readonly end: number;
  readonly expiresAt: number;
}

/** As much as one call of the function `apply_batch` takes. */
export class Part {
  /** About how long `values` are. */
  characters = 0;
  readonly dropped: string[] = [];
  readonly deleted: string[] = [];
  readonly puts: Put[] = [];

  /** The function's last arguments. `bytes` are the batch's. */
  values(bytes: Buffer): string[] {
    const ids: string[] = [];
    const values: string[] = [];
    const expiries: number[] = [];
    // These two stop at their last long text. `unnest` pads them with nulls.
    const longOwners: string[] = [];
    const longKeys: string[] = [];
    for (const { id, owner, key, start, end, expiresAt } of this.puts) {
      if (isLong(owner)) longOwners[ids.length] = hexOf(owner);
      if (isLong(key)) longKeys[ids.length] = hexOf(key);
      ids.push(id);
      // Quoted, since it may be empty, or spell NULL.
      values.push(`"${bytes.toString('base64', start, end)}"`);
      expiries.push(expiresAt);
    }
    const sparse = [longOwners, longKeys].map((texts) => Array.from(texts, (hex) => hex ?? 'NULL'));
    return [this.dropped, this.deleted, ids, values, expiries, ...sparse].map(list);
  }
}

/** A batch's net effect: owners to drop, then ids to delete or put. There is at least one part. */
export function changesOf(batch: Batch): { shards: Set<number>; parts: Part[] } {
  const shards = new Set<number>();
  const dropped = new Set<string>();
  const byOwner = new Map<string, Map<string, Put | undefined>>();
  for (const change = batch.changes(); change.next(); ) {
    const { owner, kind } = change;
    let last = byOwner.get(owner);
    if (last === undefined || kind === DROP) {
      last = new Map();
      byOwner.set(owner, last);
      shards.add(storedShardOf(owner));
    }
    if (kind === DROP) {
      for (let space = 0; space < SPACES; space++) dropped.add(spacePrefix(owner, space));
      continue;
    }
    const { key, valueStart: start, end, expiresAt } = change;
    const id = spacePrefix(owner, change.space) + keySuffix(key);
    last.set(id, kind === PUT ? { id, owner, key, start, end, expiresAt } : undefined);
  }
  return { shards, parts: partsOf(dropped, byOwner.values()) };
}

function partsOf(dropped: Set<string>, changes: Iterable<Map<string, Put | undefined>>): Part[] {
  let part = new Part();
  const parts = [part];
  const roomFor = (characters: number): Part => {
    if (part.characters > 0 && part.characters + characters > PART_CHARACTERS) {
      part = new Part();
      parts.push(part);
    }
    part.characters += characters + ROW_CHARACTERS;
    return part;
  };
  for (const prefix of dropped) roomFor(prefix.length).dropped.push(prefix);
  for (const last of changes) {
    for (const [id, put] of last) {
      if (put === undefined) roomFor(id.length).deleted.push(id);
      else roomFor(charactersOf(put)).puts.push(put);
    }
  }
  return parts;
}

const longUnits = (text: Key): number => (isLong(text) ? text.length : 0);

const charactersOf = ({ id, owner, key, start, end }: Put): number =>
  id.length + ((end - start) * 4) / 3 + (longUnits(owner) + longUnits(key)) * UNIT_CHARACTERS;
