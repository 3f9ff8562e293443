import { type Memory, memoryOf } from '../memory.ts';
import { findBegun, type LaneReader, openReaders } from './lane.ts';
import type { Consumer, SharedQueue } from './queue.ts';

/** Shared words through which producers announce their lanes' oldest records to the consumer. */
export interface LaneIndex {
  /** The rank whose front record is next, or -1. */
  oldest(): number;
  isEmpty(): boolean;
  /** After the consumer has moved this lane's head. */
  refresh(lane: LaneReader): void;
  /** Finishes any `refresh` that a dead consumer left undone. Producers may be running. */
  repair(lanes: readonly LaneReader[]): void;
}

/** The consumer of `slotqueue` and of `ltqueue`, which differ only in their index. */
export class IndexedConsumer implements Consumer {
  readonly memory: Memory;
  offset = 0;
  length = 0;
  rank = 0;
  private readonly words: Int32Array;
  private readonly lanes: readonly LaneReader[];
  private readonly index: LaneIndex;
  private isHolding = false;

  constructor(shared: SharedQueue, index: LaneIndex) {
    this.memory = memoryOf(new Uint8Array(shared.buffer));
    this.words = new Int32Array(shared.buffer);
    this.lanes = openReaders(shared, this.words);
    this.index = index;
    index.repair(this.lanes);
  }

  take(): boolean {
    return this.isHolding || this.hold(this.index.oldest());
  }

  begin(): void {
    this.lanes[this.rank].begin();
  }

  release(): void {
    const lane = this.lanes[this.rank];
    this.isHolding = false;
    lane.release(this.length);
    this.index.refresh(lane);
  }

  recover(): boolean {
    return this.hold(findBegun(this.words, this.lanes.length));
  }

  /** Asks the index, not the tails: nobody should spin on a record that `take` cannot find. */
  mayHaveRecords(): boolean {
    return this.isHolding || !this.index.isEmpty();
  }

  positionOf(rank: number): number {
    return this.lanes[rank].head;
  }

  private hold(rank: number): boolean {
    if (rank < 0) return false;
    const lane = this.lanes[rank];
    if (!lane.seesRecord() && !lane.look()) return false;
    this.offset = lane.frontOffset();
    this.length = lane.frontLength();
    this.rank = rank;
    this.isHolding = true;
    return true;
  }
}
