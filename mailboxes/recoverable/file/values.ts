import { viewOf } from '../batch.ts';
import type { Place } from './catalog.ts';
import { valueChecksum } from './checksum.ts';
import { type DiskFile, hasCode } from './disk.ts';
import { type Files, segmentName } from './files.ts';

/** Values this close share one read, of up to the second size. */
const GAP_BYTES = 16 * 1024;
const SPAN_BYTES = 2 ** 20;
const MAX_IDLE_FILES = 32;

interface OpenSegment {
  readonly file: Promise<DiskFile>;
  readers: number;
}

const byPosition = (a: Place, b: Place): number => a.segment - b.segment || a.offset - b.offset;

/** Reads values from the segments, and checks them. */
export class Values {
  private readonly files: Files;
  private readonly open = new Map<number, OpenSegment>();
  private readonly reads = new Set<Promise<unknown>>();

  constructor(files: Files) {
    this.files = files;
  }

  /**
   * The value at each place, read once `written` resolves. Call it in the same tick that the places
   * were looked up: from then on their segments are safe from `release`.
   */
  read(places: readonly Place[], written?: Promise<void>): Promise<Uint8Array[]> {
    const read = this.readAll(places, written);
    const forget = (): boolean => this.reads.delete(read);
    this.reads.add(read);
    read.then(forget, forget);
    return read;
  }

  /** Like `read`, with nothing in place of each damaged value. Their segments must stay meanwhile. */
  async readSound(places: readonly Place[]): Promise<(Uint8Array | undefined)[]> {
    try {
      return await this.read(places);
    } catch (error) {
      if (!hasCode(error, 'STORE_CORRUPT', 'ENOENT')) throw error;
      if (places.length === 1) return [undefined];
      const half = places.length >>> 1;
      const first = await this.readSound(places.slice(0, half));
      return first.concat(await this.readSound(places.slice(half)));
    }
  }

  /** Waits for the reads under way, then closes these segments, or all of them. */
  async release(segments?: readonly number[]): Promise<void> {
    await Promise.allSettled(this.reads);
    for (const segment of segments ?? [...this.open.keys()]) await this.close(segment);
  }

  private async readAll(places: readonly Place[], written?: Promise<void>): Promise<Uint8Array[]> {
    await written;
    const values = new Array<Uint8Array>(places.length);
    const order = places.map((_, i) => i).sort((a, b) => byPosition(places[a], places[b]));
    for (let first = 0, next = 0; first < order.length; first = next) {
      const { segment, offset: start } = places[order[first]];
      let end = start;
      let wanted = 0;
      for (; next < order.length; next++) {
        const { segment: other, offset, length } = places[order[next]];
        const fits = offset - end <= GAP_BYTES && offset + length - start <= SPAN_BYTES;
        if (next > first && (other !== segment || !fits)) break;
        end = offset + length;
        wanted += length;
      }
      const span = await this.readSpan(segment, start, end - start).catch((error) => {
        // That is how a disk reports a bad sector.
        if (!hasCode(error, 'EIO')) throw error;
        throw this.files.corrupt(`${this.describe(places[order[first]])} (EIO)`);
      });
      const view = viewOf(span);
      for (const index of order.slice(first, next)) {
        const { offset, length, checksum } = places[index];
        const at = offset - start;
        if (at + length > span.length || valueChecksum(view, at, at + length) !== checksum) {
          throw this.files.corrupt(this.describe(places[index]));
        }
        const value = span.subarray(at, at + length);
        // A view would keep the gaps in memory too.
        values[index] = wanted * 2 < span.length ? Buffer.from(value) : value;
      }
    }
    return values;
  }

  describe({ segment, offset }: Place): string {
    return this.files.describe(segmentName(segment), offset, 'a value cannot be read');
  }

  private async readSpan(segment: number, start: number, length: number): Promise<Buffer> {
    let open = this.open.get(segment);
    if (!open) {
      open = { file: this.files.disk.open(segmentName(segment), 'read'), readers: 0 };
      this.open.set(segment, open);
      open.file.catch(() => this.open.delete(segment));
    }
    open.readers++;
    try {
      return await this.files.read(await open.file, start, length);
    } finally {
      open.readers--;
      for (const [number, { readers }] of this.open) {
        if (this.open.size <= MAX_IDLE_FILES) break;
        if (readers === 0) await this.close(number);
      }
    }
  }

  private async close(segment: number): Promise<void> {
    const open = this.open.get(segment);
    this.open.delete(segment);
    // Nothing was written through it, so a failure to close loses nothing.
    await open?.file.then((file) => file.close()).catch(() => {});
  }
}
