const FIELDS = 4;
const HASH = 0;
const START = 1;
const LENGTH = 2;
const COUNT = 3;
const NEWLINE = 0x0a;

/**
 * Counts runs of bytes, in a hash table with open addressing. A `Map` would need a string for
 * every occurrence, and making those strings takes several times as long as all the rest.
 */
export class TokenTable {
  #slots = new Int32Array(1024 * FIELDS);
  /** Each distinct token, followed by a newline. */
  #tokens = Buffer.allocUnsafeSlow(4096);
  #usedBytes = 0;
  /** The slot of each token, in the order of `#tokens`. */
  #order: number[] = [];

  /** Counts `bytes[start..end]`, which is not empty. */
  add(bytes: Buffer, start: number, end: number, hash: number): void {
    const slots = this.#slots;
    const tokens = this.#tokens;
    const length = end - start;
    let slot = firstSlot(slots, hash);
    for (; slots[slot + LENGTH] !== 0; slot = nextSlot(slots, slot)) {
      if (slots[slot + HASH] !== hash || slots[slot + LENGTH] !== length) continue;
      const known = slots[slot + START];
      let same = 0;
      while (same < length && tokens[known + same] === bytes[start + same]) same++;
      if (same === length) {
        slots[slot + COUNT]++;
        return;
      }
    }
    slots[slot + HASH] = hash;
    slots[slot + START] = this.#keep(bytes, start, end);
    slots[slot + LENGTH] = length;
    slots[slot + COUNT] = 1;
    if (this.#order.push(slot) * FIELDS * 2 > slots.length) this.#grow();
  }

  /** Empties the table. Gives its tokens, each followed by a newline, and their counts. */
  drain(): { tokens: string; counts: number[] } {
    const tokens = this.#tokens.toString('utf8', 0, this.#usedBytes);
    const counts = this.#order.map((slot) => this.#slots[slot + COUNT]);
    this.#slots.fill(0);
    this.#order = [];
    this.#usedBytes = 0;
    return { tokens, counts };
  }

  #keep(bytes: Buffer, start: number, end: number): number {
    const kept = this.#usedBytes;
    this.#usedBytes += end - start + 1;
    if (this.#usedBytes > this.#tokens.length) {
      this.#tokens = Buffer.concat([this.#tokens], this.#usedBytes * 2);
    }
    const tokens = this.#tokens;
    for (let at = start; at < end; at++) tokens[kept + at - start] = bytes[at];
    tokens[this.#usedBytes - 1] = NEWLINE;
    return kept;
  }

  #grow(): void {
    const old = this.#slots;
    const slots = new Int32Array(old.length * 2);
    this.#order = this.#order.map((from) => {
      let slot = firstSlot(slots, old[from + HASH]);
      while (slots[slot + LENGTH] !== 0) slot = nextSlot(slots, slot);
      for (let field = 0; field < FIELDS; field++) slots[slot + field] = old[from + field];
      return slot;
    });
    this.#slots = slots;
  }
}

function firstSlot(slots: Int32Array, hash: number): number {
  return Math.imul(hash ^ (hash >>> 15), FIELDS) & (slots.length - 1);
}

function nextSlot(slots: Int32Array, slot: number): number {
  return (slot + FIELDS) & (slots.length - 1);
}
