import { getHeapSpaceStatistics } from 'node:v8';

/** A backlog of this many messages is a flood. */
export const BACKLOG_MESSAGES = 32_768;
export const BACKLOG_SLICE_MS = 20;
const BACKLOG_SLICES = 3;

const FILLER_SLOTS = 4096;
const FILLER_BYTES = 8 * FILLER_SLOTS;
/** A young generation with more room than this holds a default mailbox of small messages. */
const ENOUGH_BYTES = 14 * 2 ** 20;

/** Being stored here keeps the compiler from leaving an allocation out. */
const filler: { last: unknown } = { last: undefined };

/**
 * V8 collects at the event loop's next turn or when its young generation fills, and would copy a
 * deep mailbox whole. Having seen the payloads survive, it may also make all later ones in the old
 * generation, which is ten times slower for good. So the backlog gets a few long slices in which to
 * drain, and then the collection is made, while it is cheap.
 */
export class BacklogGc {
  private slicesLeft = 0;
  private isNew = false;
  private owesCollection = false;

  get isOn(): boolean {
    return this.slicesLeft > 0;
  }

  begin(): void {
    this.slicesLeft = BACKLOG_SLICES;
    this.isNew = this.owesCollection = true;
  }

  /** True once for each flood. Its sender may have used the slice up, which then starts again. */
  takeNew(): boolean {
    if (!this.isNew) return false;
    this.isNew = false;
    return true;
  }

  /** A slice has ended with work left. */
  outlastSlice(): void {
    if (this.isOn) this.slicesLeft--;
  }

  /** The thread has nothing left to run. */
  end(): void {
    if (!this.owesCollection) return;
    this.owesCollection = false;
    this.slicesLeft = 0;
    collectYoungGarbage();
  }
}

/**
 * Has V8 collect its young generation now, by using up what room is left in it. A collection costs
 * what is alive, so it is nearly free while a mailbox is empty, and dear in the middle of a burst.
 * Takes about a millisecond at most. Node offers no direct way without a flag.
 */
function collectYoungGarbage(): void {
  const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
  const room = young?.space_available_size ?? Infinity;
  if (room > ENOUGH_BYTES) return;
  for (let used = 0; used <= room; used += FILLER_BYTES) filler.last = new Array(FILLER_SLOTS);
  filler.last = undefined;
}
