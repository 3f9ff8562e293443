import { PostlaneError } from '../../mailboxes/errors.ts';

/** Many small records as one value: their fields in a row, and all their bytes in one array. */
export interface RecordBatch {
  readonly fields: readonly unknown[];
  readonly bytes: Uint8Array;
}

/** Up to here a loop is quicker than a view, which also moves a small array off the heap. */
const SHORT_BYTES = 64;

/** Gathers a batch. To the codec, one array of bytes costs as much as dozens of fields. */
export class BatchWriter {
  readonly fields: unknown[] = [];
  private readonly pieces: Uint8Array[] = [];
  private length = 0;

  /** Adds a field that `BatchReader.bytes` reads. */
  addBytes(piece: Uint8Array): void {
    this.fields.push(piece.length);
    this.pieces.push(piece);
    this.length += piece.length;
  }

  finish(): RecordBatch {
    const bytes = new Uint8Array(this.length);
    let at = 0;
    for (const piece of this.pieces) {
      if (piece.length > SHORT_BYTES) bytes.set(piece, at);
      else for (let i = 0; i < piece.length; i++) bytes[at + i] = piece[i];
      at += piece.length;
    }
    return { fields: this.fields, bytes };
  }
}

/** Reads a batch's fields in order. One that is not as expected is a `PROTOCOL_ERROR`. */
export class BatchReader {
  private readonly batch: RecordBatch;
  private field = 0;
  private at = 0;

  constructor(batch: RecordBatch) {
    this.batch = batch;
  }

  get hasMore(): boolean {
    return this.field < this.batch.fields.length;
  }

  /** The caller checks it. */
  next<T>(): T {
    return this.batch.fields[this.field++] as T;
  }

  text(): string {
    const text = this.next();
    if (typeof text !== 'string') throw malformed();
    return text;
  }

  count(): number {
    const count = this.next<number>();
    if (!(Number.isSafeInteger(count) && count >= 0)) throw malformed();
    return count;
  }

  /** A copy, so that it does not keep the whole batch in memory. */
  bytes(): Uint8Array {
    const { bytes } = this.batch;
    const { at } = this;
    const length = this.count();
    this.at += length;
    if (this.at > bytes.length) throw malformed();
    const piece = new Uint8Array(length);
    if (length > SHORT_BYTES) piece.set(bytes.subarray(at, this.at));
    else for (let i = 0; i < length; i++) piece[i] = bytes[at + i];
    return piece;
  }
}

export const malformed = (): PostlaneError =>
  new PostlaneError(
    'PROTOCOL_ERROR',
    'Another node wrote a malformed record of the cluster protocol. Run the same release on both.',
  );

/**
 * The same entries in a new map, if that is cheap beside the `churn` that it has seen. V8 chains
 * the tables that a busy map outgrows, and one that grew old keeps all since alive until a full
 * collection.
 */
export const renewed = <K, V>(map: Map<K, V>, churn: number): Map<K, V> =>
  map.size <= 2 * churn ? new Map(map) : map;
