import { NONE } from './slots.ts';

const CHUNK_LENGTH = 256;

/**
 * Slots sorted by a number, their order. They lie in chunks of (order, slot) pairs, so a change
 * moves only one chunk's worth. Equal orders are always in the same chunk.
 */
export class SortedPairs {
  /** The only chunk, until there are `chunks`: most sets are tiny. */
  private readonly pairs: number[];
  private chunks: number[][] | undefined = undefined;
  /** The least order that belongs in each chunk. The first one's is not looked at. */
  private bounds: number[] | undefined = undefined;

  constructor(order: number, slot: number) {
    // The fraction makes every chunk an array of doubles, which keeps the code monomorphic.
    this.pairs = [0.5, slot];
    this.pairs[0] = order;
  }

  find(order: number): number {
    const pairs = this.chunk(this.chunkOf(order));
    const at = seek(pairs, order);
    return at < pairs.length && pairs[at] === order ? pairs[at + 1] | 0 : NONE;
  }

  insert(order: number, slot: number): void {
    const index = this.chunkOf(order);
    const pairs = this.chunk(index);
    let at = pairs.length;
    pairs.push(order, slot);
    for (; at > 0 && pairs[at - 2] > order; at -= 2) {
      pairs[at] = pairs[at - 2];
      pairs[at + 1] = pairs[at - 1];
    }
    pairs[at] = order;
    pairs[at + 1] = slot;
    if (pairs.length <= CHUNK_LENGTH) return;
    // Rising keys never come back to a chunk, so they leave it full.
    const isRising = at === pairs.length - 2 && index === (this.chunks?.length ?? 1) - 1;
    this.split(index, isRising ? at : CHUNK_LENGTH / 2);
  }

  /** The slot must be there. */
  remove(order: number, slot: number): void {
    const index = this.chunkOf(order);
    const pairs = this.chunk(index);
    let at = seek(pairs, order);
    while (pairs[at + 1] !== slot) at += 2;
    for (const end = pairs.length - 2; at < end; at++) pairs[at] = pairs[at + 2];
    pairs.pop();
    pairs.pop();
    if (pairs.length > 0 || !this.chunks || this.chunks.length === 1) return;
    this.chunks.splice(index, 1);
    this.bounds?.splice(index, 1);
  }

  /** Visits the pairs from `order` on, while `visit` returns true. It must change nothing here. */
  each(order: number, visit: (order: number, slot: number) => boolean): void {
    for (let index = this.chunkOf(order); index < (this.chunks?.length ?? 1); index++) {
      const pairs = this.chunk(index);
      for (let at = seek(pairs, order); at < pairs.length; at += 2) {
        if (!visit(pairs[at], pairs[at + 1] | 0)) return;
      }
    }
  }

  lastBelow(order: number): number | undefined {
    for (let index = this.chunkOf(order); index >= 0; index--) {
      const pairs = this.chunk(index);
      const at = seek(pairs, order);
      if (at > 0) return pairs[at - 2];
    }
    return undefined;
  }

  private chunk(index: number): number[] {
    return this.chunks ? this.chunks[index] : this.pairs;
  }

  private chunkOf(order: number): number {
    const { bounds } = this;
    if (!bounds) return 0;
    let low = 0;
    for (let high = bounds.length - 1; low < high; ) {
      const middle = (low + high + 1) >> 1;
      if (bounds[middle] <= order) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  private split(index: number, at: number): void {
    const pairs = this.chunk(index);
    while (at < pairs.length && pairs[at] === pairs[at - 2]) at += 2;
    if (at === pairs.length) return;
    this.chunks ??= [pairs];
    this.bounds ??= [-0.5];
    this.bounds.splice(index + 1, 0, pairs[at]);
    // Copies, because an array that grew by pushes holds spare room.
    this.chunks.splice(index, 1, pairs.slice(0, at), pairs.slice(at));
    pairs.length = 0;
  }
}

/** Where the first pair with at least this order is. */
function seek(pairs: number[], order: number): number {
  let low = 0;
  for (let high = pairs.length >> 1; low < high; ) {
    const middle = (low + high) >> 1;
    if (pairs[middle << 1] < order) low = middle + 1;
    else high = middle;
  }
  return low << 1;
}
