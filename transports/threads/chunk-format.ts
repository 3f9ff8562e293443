// Records that found the lane full gather in chunks, each as its length and its bytes, padded to 4.
// A chunk crosses the lane as one or more pieces: a header, then a run of the chunk's bytes.

/** A piece's first byte. No other record may begin with it. */
export const PIECE = 0;
/** Where in the header the run's offset within the chunk is, and the chunk's length. */
export const PIECE_OFFSET = 4;
export const PIECE_TOTAL = 8;
export const PIECE_HEADER_BYTES = 16;

export const LENGTH_BYTES = 4;

export const padded = (length: number): number => (length + 3) & ~3;
