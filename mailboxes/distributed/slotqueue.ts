import {
  append,
  type Batch,
  EMPTY,
  HEIGHT,
  type Merge,
  NO_RANK,
  slotAt,
  type Trips,
} from './remote-memory.ts';

/**
 * A slot per lane, which the consumer scans. One request and one scan are each indivisible, so
 * neither needs the second try that it would need in shared memory.
 */
export const slotqueue: Merge = {
  hasTree: false,

  *enqueue(rank: number, batch: Batch): Trips {
    // Takes effect here.
    const [timestamp] = yield append(rank, batch);
    batch.stamp(timestamp);
  },

  oldest(words: readonly number[]): number {
    let [winner, least] = [NO_RANK, EMPTY];
    for (let rank = 0; rank < 1 << words[HEIGHT]; rank++) {
      if (words[slotAt(rank)] >= least) continue;
      least = words[slotAt(rank)];
      winner = rank;
    }
    return winner;
  },

  slotChanged(): void {},
};
