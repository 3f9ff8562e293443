import {
  compareAndSwap,
  EMPTY,
  HEIGHT,
  lastAt,
  type Merge,
  NO_RANK,
  slotAt,
  type Trips,
  write,
} from './remote-memory.ts';

/**
 * A slot per lane, which the consumer scans. One request and one scan are each indivisible, so
 * neither needs the second try that it would need in shared memory.
 */
export const slotqueue: Merge = {
  hasTree: false,

  *announce(rank: number, last: number, timestamp: number): Trips {
    // Takes effect here. A slot that is not empty belongs to an older record of this lane, and
    // the consumer, which now sees `last`, moves it on.
    yield [write(lastAt(rank), last), compareAndSwap(slotAt(rank), EMPTY, timestamp)];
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
