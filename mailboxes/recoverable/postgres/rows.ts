// A row's id is its shard, space, owner, END_OF_OWNER, kind of key, and key. So all that the store
// looks for is a range of one index. Ids are handled as hex, which keeps their order, and needs
// no quoting in an array.

import { createHash } from 'node:crypto';
import type { Key } from '../store.ts';
import { readText, textBytes } from '../text.ts';

/** Part of the stored format, as is `shardOf`. */
export const SHARDS = 128;

/** An owner that is in no node's shard: every node may write to it, under keys of its own. */
export const COMMON_OWNER = '#common';
export const COMMON_SHARD = SHARDS;

/** No encoded text contains either of these bytes. */
const END_OF_OWNER = 'ff';
const DIGEST = 'fe';
const NUMBER_KEY = '00';
export const TEXT_KEY = '01';
export const PAST_KEYS = '02';
/** An index entry must fit in a third of a page, so longer text is indexed by its digest. */
const MAX_INDEXED_UNITS = 256;
const MAX_CACHED_OWNERS = 16_384;

const BYTES = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0'));
export const hexOf = (text: string): string => textBytes(text).toString('hex');

export const textOf = (hex: string): string => readText(Buffer.from(hex, 'hex'));
export const bytea = (hex: string): string => `decode('${hex}', 'hex')`;
/** An array, as the value of a parameter. The items are numbers, hex that is not empty, or in quotes. */
export const list = (items: readonly (string | number)[]): string => `{${items.join()}}`;

/** FNV-1a over UTF-16 units, then mixed so that the low bits depend on all of them. */
export function shardOf(owner: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < owner.length; i++) hash = Math.imul(hash ^ owner.charCodeAt(i), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return (hash ^ (hash >>> 15)) & (SHARDS - 1);
}

export const isLong = (key: Key): key is string =>
  typeof key === 'string' && key.length > MAX_INDEXED_UNITS;

function indexed(text: string): string {
  if (!isLong(text)) return hexOf(text);
  return DIGEST + hexOf(createHash('sha256').update(textBytes(text)).digest('base64url'));
}

const owners = new Map<string, { shard: number; hex: string }>();

function describe(owner: string): { shard: number; hex: string } {
  let known = owners.get(owner);
  if (known === undefined) {
    const shard = owner === COMMON_OWNER ? COMMON_SHARD : shardOf(owner);
    known = { shard, hex: indexed(owner) + END_OF_OWNER };
    if (owners.size === MAX_CACHED_OWNERS) owners.clear();
    if (!isLong(owner)) owners.set(owner, known);
  }
  return known;
}

/** As `shardOf`, but for `COMMON_OWNER`. */
export const storedShardOf = (owner: string): number => describe(owner).shard;

/** What the ids of a shard's space begin with. `SPACES` gives the end of the shard. */
export const shardPrefix = (shard: number, space: number): string => BYTES[shard] + BYTES[space];

/** What the ids of an owner's space begin with. */
export function spacePrefix(owner: string, space: number): string {
  const { shard, hex } = describe(owner);
  return shardPrefix(shard, space) + hex;
}

export function keySuffix(key: Key): string {
  if (typeof key === 'string') return TEXT_KEY + indexed(key);
  return NUMBER_KEY + key.toString(16).padStart(14, '0');
}

/** The inverse of `keySuffix`, for a key that is not long. */
export function keyOf(suffix: string): Key {
  const rest = suffix.slice(2);
  return suffix.startsWith(NUMBER_KEY) ? Number.parseInt(rest, 16) : textOf(rest);
}
