import type { LaneIndex } from './indexed.ts';
import { type LaneReader, LaneWriter } from './lane.ts';
import { indexStart, LINE_BYTES } from './layout.ts';
import type { SharedQueue } from './queue.ts';
import { NO_STAMP, readCounter, sortKey } from './stamp.ts';

/*
 * LTQueue: a tournament tree over the lanes. With n lanes, cells 1 to 2n - 1 are the tree, whose
 * leaves start at n, and cells from 2n hold each lane's front stamp. A node holds the rank, plus
 * one, of the oldest lane below it. Every cell has its value in the low 32 bits and a version in
 * the high ones, which makes compare-and-swap fail after any other write.
 */

const ROOT = 1;
const NO_LANE = 0;
const CELL_STRIDE = LINE_BYTES / 8;
const VALUE_BITS = 0xffff_ffffn;

/** Where a cell is in a `BigInt64Array` over the whole buffer. */
export const cellIndex = (shared: SharedQueue, cell: number): number =>
  (indexStart(shared) >> 3) + cell * CELL_STRIDE;

/** Either end of a lane can tell the tree what is at its front. */
export interface Front {
  readonly rank: number;
  lookForStamp(): number;
}

export class Tree implements LaneIndex {
  private readonly words: Int32Array;
  private readonly cells: BigInt64Array;
  private readonly firstCell: number;
  private readonly lanes: number;

  constructor(shared: SharedQueue) {
    this.words = new Int32Array(shared.buffer);
    this.cells = new BigInt64Array(shared.buffer);
    this.firstCell = cellIndex(shared, 0);
    this.lanes = shared.producers;
  }

  oldest(): number {
    return this.read(ROOT) - 1;
  }

  isEmpty(): boolean {
    return this.read(ROOT) === NO_LANE;
  }

  /** Carries a change in one lane up to the root. */
  refresh(lane: Front): void {
    this.refreshCell(this.stampCell(lane.rank), lane);
    for (let node = this.lanes + lane.rank; node >= ROOT; node >>= 1) this.refreshCell(node, lane);
  }

  repair(lanes: readonly LaneReader[]): void {
    for (const lane of lanes) this.refresh(lane);
  }

  /**
   * If both tries fail, the write that beat the second read this cell after the first began. So
   * it saw the change below, and has done this thread's work.
   */
  private refreshCell(cell: number, lane: Front): void {
    if (!this.tryRefresh(cell, lane)) this.tryRefresh(cell, lane);
  }

  private tryRefresh(cell: number, lane: Front): boolean {
    const at = this.firstCell + cell * CELL_STRIDE;
    const old = Atomics.load(this.cells, at);
    const next = (old | VALUE_BITS) + 1n + BigInt(this.compute(cell, lane) >>> 0);
    return Atomics.compareExchange(this.cells, at, old, next) === old;
  }

  /** What a cell on `lane`'s path should hold, given what is below it. */
  private compute(cell: number, lane: Front): number {
    if (cell >= this.stampCell(0)) return lane.lookForStamp();
    if (cell >= this.lanes)
      return this.stampOf(lane.rank + 1) === NO_STAMP ? NO_LANE : lane.rank + 1;
    const left = this.read(2 * cell);
    const leftStamp = this.stampOf(left);
    const right = this.read(2 * cell + 1);
    const rightStamp = this.stampOf(right);
    if (rightStamp === NO_STAMP) return leftStamp === NO_STAMP ? NO_LANE : left;
    if (leftStamp === NO_STAMP) return right;
    const now = readCounter(this.words);
    return sortKey(leftStamp, now) < sortKey(rightStamp, now) ? left : right;
  }

  /** The front stamp of the lane that a node names. */
  private stampOf(named: number): number {
    return named === NO_LANE ? NO_STAMP : this.read(this.stampCell(named - 1));
  }

  private stampCell(rank: number): number {
    return 2 * this.lanes + rank;
  }

  private read(cell: number): number {
    return Number(BigInt.asIntN(32, Atomics.load(this.cells, this.firstCell + cell * CELL_STRIDE)));
  }
}

export class TreeProducer extends LaneWriter {
  private readonly tree: Tree;
  private readonly front: Front;

  constructor(shared: SharedQueue, rank: number) {
    super(shared, rank);
    this.front = { rank, lookForStamp: () => this.frontStamp() };
    this.tree = new Tree(shared);
    // A predecessor may have died on its way to the root.
    this.tree.refresh(this.front);
  }

  override publish(length: number): void {
    this.append(length);
    this.tree.refresh(this.front);
  }
}
