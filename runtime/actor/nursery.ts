import { getHeapSpaceStatistics } from 'node:v8';

const FILLER_SLOTS = 4096;
const FILLER_BYTES = 8 * FILLER_SLOTS;
/** A young generation with more room than this holds a default mailbox of small messages. */
const ENOUGH_BYTES = 14 * 2 ** 20;

/** Being stored here keeps the compiler from leaving an allocation out. */
const filler: { last: unknown } = { last: undefined };

/**
 * Has V8 collect its young generation now, by using up what room is left in it. A collection costs
 * what is alive, so it is nearly free while a mailbox is empty, and dear in the middle of a burst.
 * Takes about a millisecond at most. Node offers no direct way without a flag.
 */
export function collectYoungGarbage(): void {
  const young = getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space');
  const room = young?.space_available_size ?? Infinity;
  if (room > ENOUGH_BYTES) return;
  for (let used = 0; used <= room; used += FILLER_BYTES) filler.last = new Array(FILLER_SLOTS);
  filler.last = undefined;
}
