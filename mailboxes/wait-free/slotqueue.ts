import type { LaneIndex } from './indexed.ts';
import { type LaneReader, LaneWriter } from './lane.ts';
import { indexStart, LINE_WORDS } from './layout.ts';
import type { SharedQueue } from './queue.ts';
import { NO_STAMP, readCounter, sortKey } from './stamp.ts';

/*
 * Slotqueue: a slot for each lane holds the stamp of its front record. The lane's producer and
 * the consumer both write it, by compare-and-swap, and neither tries more than twice.
 */

const slotWord = (shared: SharedQueue, rank: number): number =>
  (indexStart(shared) >> 2) + rank * LINE_WORDS;

export class SlotProducer extends LaneWriter {
  private readonly slot: number;

  constructor(shared: SharedQueue, rank: number) {
    super(shared, rank);
    this.slot = slotWord(shared, rank);
    const unannounced = this.frontStamp();
    if (unannounced !== NO_STAMP) this.announce(unannounced);
  }

  override publish(length: number): void {
    this.announce(this.append(length));
  }

  /** The first try can lose to a consumer that saw the lane empty. That happens only once. */
  private announce(stamp: number): void {
    if (!this.tryAnnounce(stamp)) this.tryAnnounce(stamp);
  }

  private tryAnnounce(stamp: number): boolean {
    // The consumer announces a record that is behind others when it removes the last of them.
    if (this.frontStamp() !== stamp) return true;
    const old = Atomics.load(this.words, this.slot);
    // If the record has gone meanwhile, `old` may be the slot's final value, and must stay.
    if (this.frontStamp() !== stamp) return true;
    return Atomics.compareExchange(this.words, this.slot, old, stamp) === old;
  }
}

/** The consumer's side of the slots. */
export class Slots implements LaneIndex {
  private readonly words: Int32Array;
  private readonly firstSlot: number;
  /** What the last scan read. */
  private readonly stamps: Int32Array;

  constructor(shared: SharedQueue) {
    this.words = new Int32Array(shared.buffer);
    this.firstSlot = slotWord(shared, 0);
    this.stamps = new Int32Array(shared.producers);
  }

  oldest(): number {
    this.scan(this.stamps.length);
    const winner = this.pick(this.stamps.length);
    if (winner <= 0) return winner;
    // An enqueue may have finished, in a slot already passed, before the winner's began.
    this.scan(winner);
    return this.pick(winner + 1);
  }

  isEmpty(): boolean {
    for (let rank = 0; rank < this.stamps.length; rank++) {
      if (this.read(rank) !== NO_STAMP) return false;
    }
    return true;
  }

  refresh(lane: LaneReader): void {
    if (!this.tryRefresh(lane)) this.tryRefresh(lane);
  }

  /**
   * An empty slot is its producer's to fill. Were it filled here, the record could be removed and
   * the slot emptied again under a producer about to swap, which would announce a record now gone.
   */
  repair(lanes: readonly LaneReader[]): void {
    for (const lane of lanes) if (this.read(lane.rank) !== NO_STAMP) this.refresh(lane);
  }

  private tryRefresh(lane: LaneReader): boolean {
    const slot = this.firstSlot + lane.rank * LINE_WORDS;
    const old = Atomics.load(this.words, slot);
    return Atomics.compareExchange(this.words, slot, old, lane.lookForStamp()) === old;
  }

  private read(rank: number): number {
    return Atomics.load(this.words, this.firstSlot + rank * LINE_WORDS);
  }

  private scan(count: number): void {
    for (let rank = 0; rank < count; rank++) this.stamps[rank] = this.read(rank);
  }

  /** Which of the first `count` stamps is oldest, or -1. Reads the counter only to compare two. */
  private pick(count: number): number {
    const stamps = this.stamps;
    let winner = -1;
    let now: number | undefined;
    for (let rank = 0; rank < count; rank++) {
      if (stamps[rank] === NO_STAMP) continue;
      if (winner >= 0) {
        now ??= readCounter(this.words);
        if (sortKey(stamps[rank], now) > sortKey(stamps[winner], now)) continue;
      }
      winner = rank;
    }
    return winner;
  }
}
