/** Sizes that tests shrink, so that a little work reaches every path. */
export interface Tuning {
  /** Segments double from the first size to the second. Both are multiples of 4 KiB. */
  readonly firstSegmentBytes: number;
  readonly segmentBytes: number;
  /** The tail that calls for a checkpoint. More is allowed when the index is very large. */
  readonly checkpointBytes: number;
  /** How many index entries background work looks at before it lets other work run. */
  readonly sliceEntries: number;
  /** The id of a new store, as 32 hexadecimal digits. Random by default. */
  readonly id?: string;
}

export const DEFAULT_TUNING: Tuning = {
  firstSegmentBytes: 2 ** 20,
  segmentBytes: 16 * 2 ** 20,
  checkpointBytes: 16 * 2 ** 20,
  sliceEntries: 4096,
};
