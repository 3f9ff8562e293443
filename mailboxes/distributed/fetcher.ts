import { type Block, endOf, sizeOf, totalSizeOf } from './blocks.ts';
import { Deadlines } from './deadlines.ts';
import { type MessageOf, refusal } from './messages.ts';
import type { Parts } from './producer-base.ts';
import { EMPTY, lastAt } from './remote-memory.ts';

/** In a slot: the lane's next timestamp has yet to be fetched, so no other lane may go first. */
export const UNKNOWN = 0;

/** The consumer's view of one producer. */
export interface Lane {
  readonly producer: string;
  readonly node: string;
  readonly run: string;
  readonly rank: number;
  /** `'late'`: a fetch is overdue. `'away'`: its session ended. `'left'`: it will not be back. */
  state: 'present' | 'late' | 'away' | 'left';
  /** The number of the lane's first record at this consumer. */
  readonly start: number;
  /** Records below `first` are consumed, and those below `fetched` have been on this node. */
  first: number;
  fetched: number;
  readonly blocks: Block[];
  heldBytes: number;
  /** The timestamp of record number `fetched`. */
  nextTimestamp: number;
  fetch: MessageOf<'fetch'> | undefined;
  isSkipped: boolean;
}

/** Brings lanes' blocks to their consumer ahead of time, and shares `prefetchBytes` between them. */
export class Fetcher {
  /** Fetched or asked for, and not yet taken. */
  heldBytes = 0;
  private readonly parts: Parts<unknown>;
  private readonly words: ArrayLike<number>;
  private readonly lanes: ReadonlyMap<string, Lane>;
  private readonly deadlines: Deadlines<Lane>;

  /** `late` hears of each lane that has not answered a fetch by the deadline. */
  constructor(
    parts: Parts<unknown>,
    words: ArrayLike<number>,
    lanes: ReadonlyMap<string, Lane>,
    late: (lane: Lane) => void,
  ) {
    this.parts = parts;
    this.words = words;
    this.lanes = lanes;
    this.deadlines = new Deadlines(parts.env.clock, parts.settings.deadlineMs, late);
  }

  /** The number after the lane's last enqueued record. */
  lastOf({ rank }: Lane): number {
    return this.words[lastAt(rank)];
  }

  canFetch(lane: Lane): boolean {
    return lane.state === 'present' && lane.fetched < this.lastOf(lane);
  }

  prefetch(lane: Lane): void {
    const worthwhile = this.shareBytes / 2;
    if (!lane.fetch && this.canFetch(lane) && this.roomFor(lane) >= worthwhile) {
      this.fetch(lane, false);
    }
  }

  /** Only the block that is due next may exceed the budget, and only it is fetched `atLeastOne`. */
  fetch(lane: Lane, atLeastOne: boolean): void {
    const { producer, fetched: from } = lane;
    const maxBytes = this.roomFor(lane);
    lane.fetch = { kind: 'fetch', producer, from, to: this.lastOf(lane), maxBytes, atLeastOne };
    this.hold(lane, maxBytes);
    this.deadlines.start(lane);
    this.parts.env.send(lane.node, lane.fetch);
  }

  accept(lane: Lane, { blocks, nextTimestamp }: MessageOf<'fetched'>): void {
    if (!lane.fetch || !answers(lane.fetch, blocks, nextTimestamp)) {
      throw refusal('blocks that are not the ones it asked for');
    }
    this.endFetch(lane);
    for (const block of blocks) {
      lane.blocks.push(block);
      lane.fetched = endOf(block);
      this.hold(lane, sizeOf(block));
    }
    lane.nextTimestamp = nextTimestamp;
    lane.state = 'present';
    if (blocks.length > 0) this.prefetch(lane);
  }

  endFetch(lane: Lane): void {
    this.hold(lane, -(lane.fetch?.maxBytes ?? 0));
    lane.fetch = undefined;
    this.deadlines.stop(lane);
  }

  /** Removes the lane's first fetched block, and frees its share. */
  take(lane: Lane): Block {
    const block = lane.blocks.shift() as Block;
    this.hold(lane, -sizeOf(block));
    return block;
  }

  close(): void {
    this.heldBytes = 0;
    this.deadlines.close();
  }

  private get shareBytes(): number {
    return Math.ceil(this.parts.settings.prefetchBytes / this.lanes.size);
  }

  private roomFor(lane: Lane): number {
    const freeBytes = this.parts.settings.prefetchBytes - this.heldBytes;
    return Math.max(0, Math.min(freeBytes, this.shareBytes - lane.heldBytes));
  }

  private hold(lane: Lane, bytes: number): void {
    lane.heldBytes += bytes;
    this.heldBytes += bytes;
  }
}

function answers(fetch: MessageOf<'fetch'>, blocks: readonly Block[], next: number): boolean {
  if (next === EMPTY) return false;
  if (blocks.length === 0) return !fetch.atLeastOne && next !== UNKNOWN;
  let expected = fetch.from;
  for (const block of blocks) {
    if (block.first !== expected || block.timestamp === EMPTY) return false;
    expected = endOf(block);
  }
  const fits = totalSizeOf(blocks) <= fetch.maxBytes || (fetch.atLeastOne && blocks.length === 1);
  return fits && expected <= fetch.to;
}
