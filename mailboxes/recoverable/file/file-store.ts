import { randomBytes } from 'node:crypto';
import { Batch } from '../batch.ts';
import { type Store, zeroCounters } from '../store.ts';
import { Checkpoint, type Parts } from './checkpoint.ts';
import { chooseSegments, compact } from './compaction.ts';
import type { Disk, Unlock } from './disk.ts';
import { FileReader } from './file-reader.ts';
import { Files, segmentName } from './files.ts';
import { createSegment, cutTail, Journal } from './journal.ts';
import { realDisk } from './real-disk.ts';
import { catalogOf, type Recovered, recover } from './recovery.ts';
import { firstRoot, Roots } from './root-files.ts';
import { DEFAULT_TUNING, type Tuning } from './tuning.ts';

/** A checkpoint looks at every slot, so the tail may be this long for each. */
const TAIL_BYTES_PER_SLOT = 32;
/** Commits wait for background work once the tail is this many times too long. */
const MAX_LAG = 4;

/**
 * Opens the store in a directory, creating both if need be. Rejects with `STORE_LOCKED`,
 * `STORE_CORRUPT` or `STORE_FORMAT`, having changed nothing, or with `STORE_FAILED`.
 */
export async function openFileStore(
  where: string | Disk,
  tuning: Partial<Tuning> = {},
): Promise<FileStore> {
  const files = new Files(typeof where === 'string' ? realDisk(where) : where);
  let unlock: Unlock | undefined;
  try {
    await files.disk.prepare();
    unlock = await files.disk.lock();
    if (!unlock) throw files.locked();
    return await start(files, { ...DEFAULT_TUNING, ...tuning }, unlock);
  } catch (error) {
    await unlock?.();
    throw files.failure(error);
  }
}

async function start(files: Files, tuning: Tuning, unlock: Unlock): Promise<FileStore> {
  const roots = new Roots(files);
  let recovered = await recover(files, roots, (damage) => {
    throw files.corrupt(damage);
  });
  if (recovered) await cutTail(files, recovered);
  else recovered = await create(files, tuning);
  await roots.settle(recovered.root);
  const file = await files.disk.open(segmentName(recovered.end.file), 'write');
  const journal = new Journal(files, file, recovered, tuning);
  try {
    await seal(journal);
  } catch (error) {
    await journal.close();
    throw error;
  }
  files.counters = zeroCounters();
  return new FileStore({ files, roots, journal, tuning, catalog: recovered.catalog }, unlock);
}

async function create(files: Files, { id, firstSegmentBytes }: Tuning): Promise<Recovered> {
  const root = firstRoot(id ?? randomBytes(16).toString('hex'));
  await (await createSegment(files, root.tail.file, firstSegmentBytes)).close();
  const sizes = new Map([[root.tail.file, firstSegmentBytes]]);
  return { root, catalog: catalogOf(root), end: root.tail, incarnation: 0, tailBytes: 0, sizes };
}

/** Appends an empty frame, after which damage to the one before cannot pass for a torn tail. */
const seal = (journal: Journal): Promise<void> => journal.append(() => new Batch(), 'upkeepSyncs');

/** A {@link Store} in one directory: a journal of frames, and checkpoints of its index. */
export class FileStore extends FileReader implements Store {
  private readonly parts: Parts;
  private horizon = 0;
  private upkeep: Promise<void> | undefined;
  private committing: Promise<void> | undefined;
  private hasFailed = false;

  constructor(parts: Omit<Parts, 'values'>, unlock: Unlock) {
    super(parts.files, parts.catalog, unlock);
    this.parts = { ...parts, values: this.values };
  }

  commit(batch: Batch): Promise<void> {
    if (this.refusal) return Promise.reject(this.refusal);
    if (batch.length === 0) return Promise.resolve();
    this.committing = this.append(batch);
    return this.committing;
  }

  async expire(time: number): Promise<void> {
    this.horizon = time;
  }

  /** Resolves once no checkpoint or cleaning is under way. */
  async idle(): Promise<void> {
    while (this.upkeep) await this.upkeep;
  }

  protected override written(): Promise<void> {
    return this.parts.journal.written;
  }

  protected override async finish(): Promise<void> {
    const { journal } = this.parts;
    await this.committing?.catch(() => {});
    await this.idle();
    // All that was acknowledged is safe without the seal.
    if (this.committing && !this.hasFailed) await seal(journal).catch(() => {});
    await this.values.release();
    await journal.close();
  }

  private async append(batch: Batch): Promise<void> {
    const { journal } = this.parts;
    try {
      if (journal.tailBytes > MAX_LAG * this.tailLimit()) await this.upkeep;
      if (this.hasFailed) throw this.refusal;
      await journal.append(() => batch, 'syncs');
    } catch (error) {
      this.fail(error);
      throw this.refusal;
    }
    this.counters.valuesWritten += batch.values;
    this.keepUp();
  }

  private tailLimit(): number {
    const { tuning, catalog } = this.parts;
    return Math.max(tuning.checkpointBytes, catalog.slots.end * TAIL_BYTES_PER_SLOT);
  }

  /** Starts background work if it is due. Only commits make it so: a quiet store stays quiet. */
  private keepUp(): void {
    const { journal, catalog } = this.parts;
    if (this.upkeep || this.refusal) return;
    if (journal.tailBytes + catalog.releasedBytes < this.tailLimit()) return;
    this.upkeep = this.checkpointAndClean()
      .catch((error) => this.fail(error))
      .then(() => {
        this.upkeep = undefined;
        this.keepUp();
      });
  }

  private async checkpointAndClean(): Promise<void> {
    const checkpoint = new Checkpoint(this.parts, this.horizon);
    await checkpoint.run();
    const victims = chooseSegments(this.parts, checkpoint.live, 2 * this.tailLimit());
    if (victims.size === 0) return;
    await compact(this.parts, victims, () => this.refusal !== undefined);
    if (!this.refusal) await new Checkpoint(this.parts, this.horizon).run();
  }

  private fail(error: unknown): void {
    if (this.hasFailed) return;
    this.hasFailed = true;
    this.refusal = this.files.failure(error);
  }
}
