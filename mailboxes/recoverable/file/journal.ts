import type { Batch } from '../batch.ts';
import type { Catalog } from './catalog.ts';
import type { DiskFile } from './disk.ts';
import { type Files, segmentName } from './files.ts';
import { checksumOf, encodeFrame, FrameReader, HEADER_BYTES, JOURNAL } from './frame.ts';
import type { Recovered } from './recovery.ts';
import type { Position } from './root-files.ts';
import type { Tuning } from './tuning.ts';

const SCRATCH_BYTES = 2 ** 20;

/** Creates a segment of zeros. Overwriting it changes no metadata, which makes a sync cheaper. */
export async function createSegment(files: Files, number: number, size: number): Promise<DiskFile> {
  const file = await files.disk.open(segmentName(number), 'create');
  try {
    await files.zero(file, 0, size);
    await files.sync(file);
    await files.syncDirectory();
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

/** Removes what follows the last good frame, and syncs it: it may be only in the page cache. */
export async function cutTail(files: Files, { end, sizes }: Recovered): Promise<void> {
  const name = segmentName(end.file);
  const used = await FrameReader.using(files, name, (reader) => reader.usedEnd(end.offset));
  await files.using(name, 'write', async (file) => {
    await files.zero(file, end.offset, used);
    await files.sync(file);
  });
  for (const number of sizes.keys()) {
    if (number <= end.file) continue;
    await files.disk.remove(segmentName(number));
    sizes.delete(number);
  }
}

/** Appends frames to the segments, one at a time, and keeps the catalog in step. */
export class Journal {
  readonly store: string;
  readonly incarnation: number;
  /** The size of each segment that is still needed. */
  readonly sizes: Map<number, number>;
  /** Just past the last frame that the catalog reflects, which may still be in flight. */
  end: Position;
  /** Resolves once all that the catalog reflects is durable. */
  written: Promise<void> = Promise.resolve();
  /** Bytes appended since the last checkpoint began. */
  tailBytes: number;
  private readonly files: Files;
  private readonly catalog: Catalog;
  private readonly tuning: Tuning;
  private readonly scratch: Buffer;
  private file: DiskFile;
  /** The size of the current segment before any frame made it grow. */
  private capacity: number;
  private turn: Promise<unknown> = Promise.resolve();
  private preparing: Promise<void> | undefined;
  private spare: { file: DiskFile; size: number } | undefined;
  private failure: unknown;

  constructor(files: Files, file: DiskFile, recovered: Recovered, tuning: Tuning) {
    const { root, end } = recovered;
    this.files = files;
    this.file = file;
    this.tuning = tuning;
    this.catalog = recovered.catalog;
    this.store = root.store;
    this.incarnation = recovered.incarnation + 1;
    this.sizes = new Map([...root.segments, ...recovered.sizes]);
    this.end = end;
    this.tailBytes = recovered.tailBytes;
    this.capacity = recovered.sizes.get(end.file) ?? 0;
    this.scratch = Buffer.allocUnsafeSlow(Math.min(SCRATCH_BYTES, tuning.segmentBytes));
  }

  /**
   * Writes a frame and syncs it, after those that were asked for earlier. `compose` is called at the
   * last moment: the catalog does not change between that call and this frame.
   */
  append(compose: () => Batch, barrier: 'syncs' | 'upkeepSyncs'): Promise<void> {
    const done = this.turn.then(() => this.appendNow(compose, barrier));
    this.turn = done.catch((error) => {
      this.failure ??= error;
    });
    return done;
  }

  async close(): Promise<void> {
    await this.turn;
    await this.preparing;
    await Promise.allSettled([this.file.close(), this.spare?.file.close()]);
  }

  private async appendNow(compose: () => Batch, barrier: 'syncs' | 'upkeepSyncs'): Promise<void> {
    // A segment grows while its successor is not ready, but not without end.
    if (this.end.offset >= 2 * this.tuning.segmentBytes) await this.prepareSpare();
    if (this.failure) throw this.failure;
    const batch = compose();
    const { store, incarnation } = this;
    const { number, previous } = this.end;
    const header = { kind: JOURNAL, store, incarnation, number, previous };
    const frame = encodeFrame(header, batch.bytes, batch.length, this.scratch);
    const finished = this.end.offset + frame.length > this.capacity ? this.advance() : undefined;
    const { file, offset } = this.end;
    this.written = this.write(frame, offset, barrier);
    try {
      // The index is updated while the disk works. Readers wait for `written`.
      this.catalog.apply(batch.changes(), file, offset + HEADER_BYTES);
      const end = offset + frame.length;
      this.end = { file, offset: end, number: number + 1, previous: checksumOf(frame) };
      this.tailBytes += frame.length;
      if (end > this.capacity) this.sizes.set(file, end);
    } finally {
      await (finished ? Promise.all([this.written, finished.close()]) : this.written);
    }
    if (batch.length > 0 && this.end.offset > this.capacity / 2) void this.prepareSpare();
  }

  private async write(
    frame: Buffer,
    offset: number,
    barrier: 'syncs' | 'upkeepSyncs',
  ): Promise<void> {
    try {
      await this.files.write(this.file, frame, offset, barrier);
    } catch (error) {
      // After a failed sync Linux keeps the pages and calls them clean. The next opener would read
      // a frame that is not on the disk and build on it, unless its header is gone.
      await this.files.zero(this.file, offset, offset + HEADER_BYTES).catch(() => {});
      throw error;
    }
  }

  /** Moves on to the spare segment if it is ready, and returns the file left behind. */
  private advance(): DiskFile | undefined {
    const { spare, file } = this;
    if (!spare) return undefined;
    this.spare = undefined;
    this.preparing = undefined;
    this.file = spare.file;
    this.capacity = spare.size;
    this.end = { ...this.end, file: this.end.file + 1, offset: 0 };
    this.sizes.set(this.end.file, spare.size);
    return file;
  }

  private prepareSpare(): Promise<void> {
    if (this.preparing) return this.preparing;
    const { firstSegmentBytes, segmentBytes } = this.tuning;
    const size = Math.min(segmentBytes, firstSegmentBytes * 2 ** this.end.file);
    this.preparing = createSegment(this.files, this.end.file + 1, size).then(
      (file) => {
        this.spare = { file, size };
      },
      (error) => {
        this.failure ??= error;
      },
    );
    return this.preparing;
  }
}
