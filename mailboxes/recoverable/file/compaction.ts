import { yieldToLoop } from '../../timers.ts';
import { Batch } from '../batch.ts';
import type { Catalog, Place } from './catalog.ts';
import type { Parts } from './checkpoint.ts';
import { FLAGS, OFFSET, SEGMENT } from './slots.ts';

const GROUP_BYTES = 2 ** 20;
const GROUP_VALUES = 2048;
const OFFSET_RANGE = 2 ** 31;
/** Offsets are sorted with an index packed beside them, in the 22 bits that a double has left. */
const MAX_SORTED = 2 ** 53 / OFFSET_RANGE;

/**
 * The segments worth emptying: the emptiest first, while there are more dead bytes than live ones,
 * and until `budget` bytes would be copied.
 */
export function chooseSegments(
  { journal, tuning }: Parts,
  live: ReadonlyMap<number, number>,
  budget: number,
): Set<number> {
  const segments = [...live].map(([number, bytes]) => {
    return { number, bytes, size: journal.sizes.get(number) ?? bytes };
  });
  let excess = -2 * tuning.segmentBytes;
  for (const { bytes, size } of segments) excess += size - 2 * bytes;
  const victims = new Set<number>();
  segments.sort((a, b) => a.bytes / a.size - b.bytes / b.size);
  for (const { number, bytes, size } of segments) {
    if (excess <= 0 || budget <= 0) break;
    victims.add(number);
    excess -= size - bytes;
    budget -= bytes;
  }
  return victims;
}

/** The places of the values in the chosen segments, in journal order and groups fit to read. */
export async function* placesIn(
  catalog: Catalog,
  isChosen: (segment: number) => boolean,
  sliceEntries: number,
): AsyncIterable<Place[]> {
  const { slots } = catalog;
  const found = new Map<number, number[]>();
  for (let slot = 0, end = slots.end; slot < end; slot++) {
    if (slot % sliceEntries === 0) await yieldToLoop();
    const segment = slots.int(slot, SEGMENT);
    if (slots.int(slot, FLAGS) === 0 || !isChosen(segment)) continue;
    if (!found.has(segment)) found.set(segment, []);
    found.get(segment)?.push(slot);
  }
  let group: Place[] = [];
  let bytes = 0;
  for (const [segment, members] of found) {
    while (members.length > 0) {
      const some = members.splice(-MAX_SORTED);
      const keys = new Float64Array(some.length);
      for (let i = 0; i < some.length; i++) keys[i] = slots.int(some[i], OFFSET) * MAX_SORTED + i;
      for (const key of keys.sort()) {
        const slot = some[key % MAX_SORTED];
        if (slots.int(slot, FLAGS) === 0 || slots.int(slot, SEGMENT) !== segment) continue;
        const place = catalog.placeOf(slot);
        group.push(place);
        bytes += place.length;
        if (bytes < GROUP_BYTES && group.length < GROUP_VALUES) continue;
        yield group;
        group = [];
        bytes = 0;
      }
    }
  }
  if (group.length > 0) yield group;
}

/**
 * Copies the victims' live values to the journal's end. The next checkpoint deletes the files, but
 * for one with a damaged value, which stays where it is until it is replaced or deleted.
 */
export async function compact(
  { catalog, journal, values, files, tuning }: Parts,
  victims: ReadonlySet<number>,
  isStopping: () => boolean,
): Promise<void> {
  const { slots } = catalog;
  const batch = new Batch();
  for await (const places of placesIn(catalog, (each) => victims.has(each), tuning.sliceEntries)) {
    if (isStopping()) return;
    const read = await values.readSound(places);
    await journal.append(() => {
      batch.clear();
      for (const [i, { slot, segment }] of places.entries()) {
        // A value that was replaced or deleted during the read must not come back.
        const isLive = slots.int(slot, FLAGS) !== 0 && slots.int(slot, SEGMENT) === segment;
        const value = read[i];
        if (isLive && value) catalog.putInto(batch, slot, value);
      }
      return batch;
    }, 'upkeepSyncs');
    files.counters.valuesMoved += batch.values;
  }
}
