import type { Memory } from '../../mailboxes/memory.ts';
import { isAssignable } from './fields.ts';
import { FAILED, Tag } from './format.ts';
import { writeString } from './scalars.ts';

// A shape is an object's keys, padded to whole 32-bit words so that both sides can copy and compare
// it a word at a time. It is always written in full: the caches save time, never bytes.

const { SHAPED, PADDING } = Tag;

/** An object with more keys is a dictionary, and stays out of the caches. */
export const MAX_SHAPE_KEYS = 64;
const MAX_SHAPE_WORDS = 255;
/** From {@link ShapeWriter.write}: the keys do not qualify as a shape. */
export const NO_SHAPE = -2;

const SLOT_BITS = 10;
const MAX_BRANCHES = 8192;

function hashWords(view: DataView, at: number, count: number): number {
  let hash = count;
  for (let index = 0; index < count; index++) {
    hash = Math.imul(hash ^ (hash >>> 15) ^ view.getInt32(at + index * 4, true), 0x9e3779b1);
  }
  return hash;
}

function copyWords(view: DataView, at: number, count: number): Int32Array {
  const words = new Int32Array(count);
  for (let index = 0; index < count; index++) words[index] = view.getInt32(at + index * 4, true);
  return words;
}

/** Admits a shape to a cache on its second sighting, so that one-off keys evict nothing. */
class Sightings {
  private readonly hashes: Int32Array = new Int32Array(1 << SLOT_BITS);
  private count = 0;

  isRepeat(hash: number): boolean {
    const slot = hash >>> (32 - SLOT_BITS);
    if (this.hashes[slot] === hash) return true;
    // Keeping the old entry now and then stops two alternating shapes from shutting each other out.
    this.count = (this.count + 1) % 7;
    if (this.count !== 0) this.hashes[slot] = hash;
    return false;
  }
}

/** The shapes that begin with the keys on the way here. */
class Branch {
  /** Set when a shape ends here. */
  words: Int32Array | undefined = undefined;
  /** The first continuation, which most branches never go beyond. */
  key = '';
  next: Branch | undefined = undefined;
  others: Map<string, Branch> | undefined = undefined;

  follow(key: string): Branch | undefined {
    return key === this.key ? this.next : this.others?.get(key);
  }

  add(key: string): Branch {
    const branch = new Branch();
    if (this.next === undefined) {
      this.key = key;
      this.next = branch;
    } else {
      this.others ??= new Map();
      this.others.set(key, branch);
    }
    return branch;
  }
}

/** Writes shapes, keeping repeated ones ready-made in a tree that starts afresh when full. */
export class ShapeWriter {
  private root: Branch = new Branch();
  private branches = 0;
  private readonly sightings: Sightings = new Sightings();

  /** Writes the tag and the keys. Returns the end offset, FAILED or NO_SHAPE. */
  write(keys: string[], target: Memory, at: number, limit: number): number {
    if (keys.length > MAX_SHAPE_KEYS) return NO_SHAPE;
    let branch: Branch | undefined = this.root;
    for (let index = 0; index < keys.length && branch !== undefined; index++) {
      branch = branch.follow(keys[index]);
    }
    const words = branch?.words;
    if (words === undefined) return this.writeUnknown(keys, target, at, limit);
    const count = words.length;
    const end = at + 2 + count * 4;
    if (end > limit) return FAILED;
    const { view } = target;
    view.setUint16(at, SHAPED | (count << 8), true);
    for (let index = 0; index < count; index++)
      view.setInt32(at + 2 + index * 4, words[index], true);
    return end;
  }

  private writeUnknown(keys: string[], target: Memory, at: number, limit: number): number {
    const start = at + 2;
    let end = start;
    for (const key of keys) {
      end = writeString(key, target, end, limit);
      if (end < 0) return FAILED;
      if (end - start > MAX_SHAPE_WORDS * 4) return NO_SHAPE;
    }
    const count = (end - start + 3) >>> 2;
    if (start + count * 4 > limit) return FAILED;
    const { view } = target;
    while (end < start + count * 4) view.setUint8(end++, PADDING);
    view.setUint16(at, SHAPED | (count << 8), true);
    if (this.sightings.isRepeat(hashWords(view, start, count))) {
      this.remember(keys, copyWords(view, start, count));
    }
    return end;
  }

  private remember(keys: string[], words: Int32Array): void {
    if (this.branches + keys.length > MAX_BRANCHES) {
      this.root = new Branch();
      this.branches = 0;
    }
    let branch = this.root;
    for (const key of keys) {
      const next = branch.follow(key);
      if (next === undefined) this.branches++;
      branch = next ?? branch.add(key);
    }
    branch.words = words;
  }
}

/** A shape that a decoder has read more than once. */
export interface Shape {
  readonly words: Int32Array;
  readonly keys: readonly string[];
  /** Every key is safe to add by plain assignment. */
  readonly assignable: boolean;
  /** Keeps the hidden classes alive that let V8 build even a wide object in its fast form. */
  readonly specimen: object | undefined;
}

/** Finds repeated shapes by their bytes. A hash picks two slots; only equal words make a hit. */
export class ShapeCache {
  private readonly shapes: (Shape | undefined)[] = new Array(1 << SLOT_BITS).fill(undefined);
  private readonly sightings: Sightings = new Sightings();

  /** The shape in the `count` words at `at`, if it is known. The caller has checked the bounds. */
  find(view: DataView, at: number, count: number): Shape | undefined {
    const slot = hashWords(view, at, count) >>> (32 - SLOT_BITS);
    for (let way = 0; way < 2; way++) {
      const shape = this.shapes[slot ^ way];
      if (shape === undefined || shape.words.length !== count) continue;
      const { words } = shape;
      let index = 0;
      while (index < count && words[index] === view.getInt32(at + index * 4, true)) index++;
      if (index === count) return shape;
    }
    return undefined;
  }

  /** Notes that these words, which `find` did not know, held these distinct keys. */
  offer(view: DataView, at: number, count: number, keys: string[]): void {
    const hash = hashWords(view, at, count);
    if (!this.sightings.isRepeat(hash)) return;
    const slot = hash >>> (32 - SLOT_BITS);
    const assignable = keys.every(isAssignable);
    const specimen = assignable ? Object.fromEntries(keys.map((key) => [key, null])) : undefined;
    this.shapes[slot ^ 1] = this.shapes[slot] ?? this.shapes[slot ^ 1];
    this.shapes[slot] = {
      words: copyWords(view, at, count),
      // An object's own keys are interned, so V8 compares them by address.
      keys: specimen === undefined ? keys : Object.keys(specimen),
      assignable,
      specimen,
    };
  }
}
