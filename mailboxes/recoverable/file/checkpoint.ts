import { yieldToLoop } from '../../timers.ts';
import { Batch } from '../batch.ts';
import { type Catalog, FRESH } from './catalog.ts';
import type { DiskFile } from './disk.ts';
import { type Files, indexName, numbersOf, segmentName } from './files.ts';
import { checksumOf, encodeFrame, INDEX } from './frame.ts';
import type { Journal } from './journal.ts';
import { chainStart, type Position, type Root, type Roots } from './root-files.ts';
import { EXPIRES_AT, FLAGS, OFFSET, SEGMENT } from './slots.ts';
import type { Tuning } from './tuning.ts';
import type { Values } from './values.ts';

/** What background work has to do with. */
export interface Parts {
  readonly files: Files;
  readonly roots: Roots;
  readonly catalog: Catalog;
  readonly journal: Journal;
  readonly values: Values;
  readonly tuning: Tuning;
}

const FRAME_BYTES = 256 * 1024;
/** A frame counts as this many records, so that a chain of small checkpoints also ends. */
const RECORDS_PER_FRAME = 16;
/** Saving an entry takes about as long as looking at this many. */
const SAVE_COST = 2;

/**
 * Saves the index as it stood at the journal's present end, while commits go on. An entry that
 * changes meanwhile is left to the tail, which the root vouches for up to the moment it is written.
 */
export class Checkpoint {
  /** The live bytes in each segment before the tail's; at most too high. */
  readonly live = new Map<number, number>();
  private readonly parts: Parts;
  private readonly horizon: number;
  private readonly tail: Position;
  /** The index has more dead records than live ones, and starts again in a new file. */
  private readonly isFull: boolean;
  private readonly batch: Batch;
  private end: Position;
  private records: number;

  /** Values that expire by `horizon` are dropped. */
  constructor(parts: Parts, horizon: number) {
    const { catalog, journal, tuning } = parts;
    const { index, indexRecords } = parts.roots.newest as Root;
    const records = indexRecords + catalog.removalCount;
    const allowed = 2 * catalog.slots.count + tuning.checkpointBytes / 1024;
    this.parts = parts;
    this.horizon = horizon;
    this.tail = journal.end;
    this.isFull = index.file === 0 || records > allowed;
    this.end = this.isFull ? chainStart(index.file + 1) : index;
    this.records = this.isFull ? 0 : records;
    // Removals come first, as their keys may have been put again since.
    this.batch = this.isFull ? new Batch() : catalog.removals;
    catalog.removals = new Batch();
    catalog.removalCount = 0;
    catalog.releasedBytes = 0;
    journal.tailBytes = 0;
  }

  async run(): Promise<void> {
    const { files, journal, roots } = this.parts;
    await files.using(indexName(this.end.file), this.isFull ? 'create' : 'write', (file) =>
      this.writeIndex(file),
    );
    if (this.isFull) await files.syncDirectory();
    const through = journal.end.number;
    await journal.written;
    for (const number of journal.sizes.keys()) {
      if (this.isDead(number)) journal.sizes.delete(number);
    }
    const root: Root = {
      store: journal.store,
      incarnation: journal.incarnation,
      index: this.end,
      indexRecords: this.records,
      tail: this.tail,
      through,
      segments: [...journal.sizes].filter(([number]) => number < this.tail.file),
    };
    await roots.write(root);
    await this.removeGarbage(root);
    files.counters.checkpoints++;
  }

  private async writeIndex(file: DiskFile): Promise<void> {
    const { catalog, files, tuning } = this.parts;
    for (let slot = 0, end = catalog.slots.end; slot < end; ) {
      slot = this.visit(slot, end);
      if (this.batch.length >= FRAME_BYTES) await this.flush(file);
      else await yieldToLoop();
    }
    if (this.batch.length > 0) await this.flush(file);
    await files.sync(file);
    for (let id = 0, end = catalog.listsEnd; id < end; id += tuning.sliceEntries) {
      catalog.pruneLists(id, id + tuning.sliceEntries);
      await yieldToLoop();
    }
  }

  /** Deals with one slice of the slots, and returns where the next starts. */
  private visit(slot: number, end: number): number {
    const { catalog, tuning } = this.parts;
    const { slots } = catalog;
    const { tail, live, batch } = this;
    for (let work = 0; slot < end && work < tuning.sliceEntries; slot++, work++) {
      const flags = slots.int(slot, FLAGS);
      if (flags === 0) continue;
      const segment = slots.int(slot, SEGMENT);
      // Not `>=`: an empty value that ends a frame lies exactly where the tail starts.
      const isPastOffset = slots.int(slot, OFFSET) > tail.offset;
      if (segment > tail.file || (segment === tail.file && isPastOffset)) continue;
      const expiresAt = slots.float(slot, EXPIRES_AT);
      if (expiresAt > 0 && expiresAt <= this.horizon) {
        // No frame records this removal, so it cannot wait for the next checkpoint.
        if (catalog.remove(slot, this.isFull ? undefined : batch)) this.records++;
        work += SAVE_COST;
        continue;
      }
      if (segment < tail.file) {
        live.set(segment, (live.get(segment) ?? 0) + catalog.recordBytes(slot));
      }
      if (this.isFull || flags & FRESH) {
        catalog.save(slot, batch);
        this.records++;
        work += SAVE_COST;
      }
    }
    return slot;
  }

  private async flush(file: DiskFile): Promise<void> {
    const { store, incarnation } = this.parts.journal;
    const { offset, number, previous } = this.end;
    const header = { kind: INDEX, store, incarnation, number, previous };
    const frame = encodeFrame(header, this.batch.bytes, this.batch.length);
    this.batch.clear();
    await this.parts.files.write(file, frame, offset);
    this.records += RECORDS_PER_FRAME;
    this.end = {
      file: this.end.file,
      offset: offset + frame.length,
      number: number + 1,
      previous: checksumOf(frame),
    };
  }

  private isDead(segment: number): boolean {
    return segment < this.tail.file && !this.live.has(segment);
  }

  private async removeGarbage(root: Root): Promise<void> {
    const { files, roots, values } = this.parts;
    const names = await files.disk.list();
    const segments = numbersOf('segment', names).filter((number) => this.isDead(number));
    const indexes = numbersOf('index', names).filter((number) => number !== root.index.file);
    if (segments.length + indexes.length === 0) return;
    // The older root may still need these files.
    await roots.write(root);
    await values.release(segments);
    for (const name of [...segments.map(segmentName), ...indexes.map(indexName)]) {
      await files.disk.remove(name);
    }
    await files.syncDirectory();
  }
}
