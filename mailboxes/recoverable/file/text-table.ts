import { LIST, NONE, type Slots } from './slots.ts';

/** The table is in parts that grow one by one, so that no growth moves many entries. */
const PART_BITS = 8;
const FIRST_BUCKETS = 8;
const UNUSED = new Int32Array(2);

/**
 * Finds the slot of a string key in any list. Each bucket is a hash and a slot plus one, which
 * is 0 if it is free; a collision takes the next free bucket.
 */
export class TextTable {
  private readonly slots: Slots;
  private readonly parts: Int32Array[] = new Array(2 ** PART_BITS).fill(UNUSED);
  private readonly counts = new Int32Array(2 ** PART_BITS);

  constructor(slots: Slots) {
    this.slots = slots;
  }

  find(list: number, keyHash: number, text: Uint8Array, start: number, end: number): number {
    const { slots } = this;
    const hash = mix(list, keyHash);
    const buckets = this.parts[partOf(hash)];
    const mask = buckets.length - 1;
    for (let at = (hash << 1) & mask; buckets[at + 1] !== 0; at = (at + 2) & mask) {
      if (buckets[at] !== hash) continue;
      const slot = buckets[at + 1] - 1;
      if (slots.int(slot, LIST) === list && slots.hasKeyText(slot, text, start, end)) return slot;
    }
    return NONE;
  }

  add(list: number, keyHash: number, slot: number): void {
    const hash = mix(list, keyHash);
    const part = partOf(hash);
    const old = this.parts[part];
    // At most two buckets in three are taken.
    if (++this.counts[part] * 3 > old.length) {
      const grown = new Int32Array(Math.max(2 * FIRST_BUCKETS, 2 * old.length));
      for (let at = 0; at < old.length; at += 2) {
        if (old[at + 1] !== 0) occupy(grown, old[at], old[at + 1]);
      }
      this.parts[part] = grown;
    }
    occupy(this.parts[part], hash, slot + 1);
  }

  /** The slot must be in the table. */
  remove(list: number, keyHash: number, slot: number): void {
    const hash = mix(list, keyHash);
    const buckets = this.parts[partOf(hash)];
    const mask = buckets.length - 1;
    let hole = (hash << 1) & mask;
    while (buckets[hole + 1] !== slot + 1) hole = (hole + 2) & mask;
    // A search stops at a free bucket, so entries that were pushed past the hole move back.
    for (let at = (hole + 2) & mask; buckets[at + 1] !== 0; at = (at + 2) & mask) {
      const pushedBy = (at - (buckets[at] << 1)) & mask;
      if (pushedBy < ((at - hole) & mask)) continue;
      buckets[hole] = buckets[at];
      buckets[hole + 1] = buckets[at + 1];
      hole = at;
    }
    buckets[hole + 1] = 0;
    this.counts[partOf(hash)]--;
  }
}

const partOf = (hash: number): number => hash >>> (32 - PART_BITS);

function mix(list: number, keyHash: number): number {
  const hash = Math.imul(keyHash ^ Math.imul(list, 0x9e3779b1), 0x297a2d39);
  return hash ^ (hash >>> 16);
}

function occupy(buckets: Int32Array, hash: number, value: number): void {
  const mask = buckets.length - 1;
  let at = (hash << 1) & mask;
  while (buckets[at + 1] !== 0) at = (at + 2) & mask;
  buckets[at] = hash;
  buckets[at + 1] = value;
}
