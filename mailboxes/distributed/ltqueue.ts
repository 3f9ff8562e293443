import {
  append,
  type Batch,
  compareAndSwap,
  EMPTY,
  HEIGHT,
  type Merge,
  NO_RANK,
  nextNode,
  nodeAt,
  type Operation,
  rankIn,
  read,
  slotAt,
  type Trips,
} from './remote-memory.ts';

const TRIES = 2;

/**
 * A tournament tree whose leaves are the slots. A producer climbs it over many trips, while others
 * do the same, so it refreshes each node twice at most: if both tries fail, the second lost to a
 * refresh that began after the first, and that one saw this producer's change.
 */
export const ltqueue: Merge = {
  hasTree: true,

  *enqueue(rank: number, batch: Batch): Trips {
    let [timestamp, , slot, height] = yield [...append(rank, batch), read(HEIGHT)];
    batch.stamp(timestamp);
    // An older record of this lane is in the tree already, and the consumer will move it on.
    if (slot !== EMPTY) return;
    let seen: readonly number[] = [];
    for (let level = 1; level <= height; level++) {
      for (let tries = 1; ; tries++) {
        const [node, ...children] = seen.length > 0 ? seen : yield look(level, rank);
        const ranks = contenders(level, rank, children);
        let timestamps: readonly number[] = children;
        if (level > 1) timestamps = yield ranks.map((each) => read(slotAt(each)));
        // The tree may have grown. If this read does not show that, the new root saw the swap.
        const [found, heightNow, ...above] = yield [
          compareAndSwap(nodeAt(level, rank), node, nextNode(node, winnerOf(ranks, timestamps))),
          read(HEIGHT),
          ...(level < height ? look(level + 1, rank) : []),
        ];
        height = heightNow;
        const isDone = found === node || tries === TRIES;
        seen = isDone ? above : [];
        if (isDone) break;
      }
    }
  },

  oldest(words: readonly number[]): number {
    const height = words[HEIGHT];
    if (height > 0) return rankIn(words[nodeAt(height, 0)]);
    return words[slotAt(0)] === EMPTY ? NO_RANK : 0;
  },

  /** One indivisible climb. The new versions fail every refresh that read the old slot. */
  slotChanged(words: number[], rank: number): void {
    for (let level = 1; level <= words[HEIGHT]; level++) {
      const children = childrenOf(level, rank).map((address) => words[address]);
      const ranks = contenders(level, rank, children);
      const timestamps = ranks.map((each) => words[slotAt(each)]);
      const address = nodeAt(level, rank);
      words[address] = nextNode(words[address], winnerOf(ranks, timestamps));
    }
  },
};

/** The addresses of the two words below the node `level` steps above `rank`. */
function childrenOf(level: number, rank: number): number[] {
  const half = 1 << (level - 1);
  const sides = [rank & ~half, rank | half];
  return sides.map((side) => (level === 1 ? slotAt(side) : nodeAt(level - 1, side)));
}

/** Reads a node, then its children. */
function look(level: number, rank: number): Operation[] {
  return [nodeAt(level, rank), ...childrenOf(level, rank)].map(read);
}

function contenders(level: number, rank: number, children: readonly number[]): number[] {
  if (level === 1) return [rank & ~1, rank | 1];
  return children.map(rankIn).filter((each) => each !== NO_RANK);
}

function winnerOf(ranks: readonly number[], timestamps: readonly number[]): number {
  const least = Math.min(EMPTY, ...timestamps);
  return least === EMPTY ? NO_RANK : ranks[timestamps.indexOf(least)];
}
