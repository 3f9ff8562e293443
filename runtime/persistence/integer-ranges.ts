/** A set of whole numbers: the start and the end (exclusive) of each run, in ascending order. */
export type Ranges = number[];

/** How many of the bounds are at or below `number`. */
function boundsUpTo(ranges: Ranges, number: number): number {
  let [low, high] = [0, ranges.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (ranges[middle] <= number) low = middle + 1;
    else high = middle;
  }
  return low;
}

export const covers = (ranges: Ranges, number: number): boolean =>
  boundsUpTo(ranges, number) % 2 === 1;

export function include(ranges: Ranges, number: number): void {
  const at = boundsUpTo(ranges, number);
  if (at % 2 === 1) return;
  const joinsEarlier = ranges[at - 1] === number;
  const joinsLater = ranges[at] === number + 1;
  if (joinsEarlier && joinsLater) ranges.splice(at - 1, 2);
  else if (joinsEarlier) ranges[at - 1]++;
  else if (joinsLater) ranges[at]--;
  else ranges.splice(at, 0, number, number + 1);
}
