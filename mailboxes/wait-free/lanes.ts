import { type Memory, memoryOf } from '../memory.ts';
import { findBegun, type LaneReader, openReaders } from './lane.ts';
import type { Consumer, SharedQueue } from './queue.ts';
import { readCounter, sortKey } from './stamp.ts';

/**
 * Merges the lanes a batch at a time. It reads the counter (the horizon), then every tail, and
 * hands out the visible records older than the horizon, oldest first. An enqueue that finished
 * before one of those began was published before the horizon was read, so the scan has seen it.
 *
 * A lane that alone has records needs no horizon: its tail is read, and then the others are seen
 * empty. That keeps the consumer off the counter's cache line, which every enqueue must own.
 *
 * Producers announce nothing beyond their tails, so a dead one needs no repair.
 */
export class LanesConsumer implements Consumer {
  readonly memory: Memory;
  offset = 0;
  length = 0;
  rank = 0;
  private readonly words: Int32Array;
  private readonly lanes: readonly LaneReader[];
  /** Its first `size` entries are the lanes with records in this batch, as a heap by `key`. */
  private readonly batch: LaneReader[];
  private size = 0;
  private horizon = 0;
  /** False when the batch is all that one lane shows, whatever the stamps. */
  private isMerging = false;

  constructor(shared: SharedQueue) {
    this.memory = memoryOf(new Uint8Array(shared.buffer));
    this.words = new Int32Array(shared.buffer);
    this.lanes = openReaders(shared, this.words);
    this.batch = [...this.lanes];
  }

  take(): boolean {
    if (this.size === 0 && !this.scan()) return false;
    const lane = this.batch[0];
    this.offset = lane.frontOffset();
    this.length = lane.frontLength();
    this.rank = lane.rank;
    return true;
  }

  begin(): void {
    this.batch[0].begin();
  }

  release(): void {
    const lane = this.batch[0];
    lane.release(this.length);
    const staysInBatch = lane.seesRecord() && (!this.isMerging || this.admit(lane));
    if (!staysInBatch) this.batch[0] = this.batch[--this.size];
    if (this.size > 1) this.sink(0);
  }

  recover(): boolean {
    const rank = findBegun(this.words, this.lanes.length);
    if (rank < 0) return false;
    this.batch[0] = this.lanes[rank];
    this.batch[0].seeOnlyFront();
    this.size = 1;
    return this.take();
  }

  mayHaveRecords(): boolean {
    if (this.size > 0) return true;
    const lanes = this.lanes;
    for (let rank = 0; rank < lanes.length; rank++) if (lanes[rank].hasRecords()) return true;
    return false;
  }

  positionOf(rank: number): number {
    return this.lanes[rank].head;
  }

  private scan(): boolean {
    const lanes = this.lanes;
    let first = 0;
    while (!lanes[first].look()) if (++first === lanes.length) return false;
    this.isMerging = this.hasRival(first);
    if (this.isMerging) return this.merge();
    this.batch[0] = lanes[first];
    this.size = 1;
    return true;
  }

  private hasRival(first: number): boolean {
    const lanes = this.lanes;
    for (let rank = 0; rank < lanes.length; rank++) {
      if (rank !== first && lanes[rank].hasRecords()) return true;
    }
    return false;
  }

  private merge(): boolean {
    const lanes = this.lanes;
    this.horizon = readCounter(this.words);
    for (let rank = 0; rank < lanes.length; rank++) {
      const lane = lanes[rank];
      if (lane.look() && this.admit(lane)) this.batch[this.size++] = lane;
    }
    for (let at = (this.size >> 1) - 1; at >= 0; at--) this.sink(at);
    return this.size > 0;
  }

  /** Sorts a lane by its front record. False when that record belongs to a later batch. */
  private admit(lane: LaneReader): boolean {
    const stamp = lane.frontStamp();
    lane.key = sortKey(stamp, this.horizon);
    const ahead = (stamp - this.horizon) | 0;
    // A stamp that seems ahead even of the counter was drawn over half a lap ago.
    return ahead < 0 || ahead > ((readCounter(this.words) - this.horizon) | 0);
  }

  private sink(from: number): void {
    const { batch, size } = this;
    const lane = batch[from];
    let at = from;
    for (let child = 2 * at + 1; child < size; child = 2 * at + 1) {
      if (child + 1 < size && batch[child + 1].key < batch[child].key) child++;
      if (lane.key <= batch[child].key) break;
      batch[at] = batch[child];
      at = child;
    }
    batch[at] = lane;
  }
}
