import type { Files } from './files.ts';
import { encodeFrame, FORMAT_VERSION, FrameReader, ROOT, unknownFormat } from './frame.ts';

const NAMES = ['root-0', 'root-1'];

/** A point between two frames of a chain. */
export interface Position {
  /** The number of the segment or index file. */
  readonly file: number;
  readonly offset: number;
  /** What the next frame's header must say. */
  readonly number: number;
  readonly previous: number;
}

/** All that is needed to open a store. */
export interface Root {
  readonly store: string;
  readonly incarnation: number;
  /** Where the index's last checkpoint ends. File 0 stands for no index. */
  readonly index: Position;
  /** How many records the index file holds, dead ones included. */
  readonly indexRecords: number;
  /** Where replay starts. */
  readonly tail: Position;
  /** The journal's frames below this number were durable when the root was written. */
  readonly through: number;
  /** The number and size of each segment before the tail's that holds a live value. */
  readonly segments: readonly (readonly [number, number])[];
}

export const chainStart = (file: number): Position => ({ file, offset: 0, number: 1, previous: 0 });

export function firstRoot(store: string): Root {
  return {
    store,
    incarnation: 0,
    index: chainStart(0),
    indexRecords: 0,
    tail: chainStart(1),
    through: 1,
    segments: [],
  };
}

/** The two root files. Each write replaces the older, so a torn one loses nothing. */
export class Roots {
  newest: Root | undefined;
  private readonly files: Files;
  private serial = 0;
  private readonly intact = [false, false];
  private readonly exists = [false, false];

  constructor(files: Files) {
    this.files = files;
  }

  async read(names: readonly string[]): Promise<void> {
    const versions: (number | undefined)[] = [];
    for (const [side, name] of NAMES.entries()) {
      this.exists[side] = names.includes(name);
      if (!this.exists[side]) continue;
      const frame = await FrameReader.using(this.files, name, async (reader) => {
        versions[side] = await reader.versionAt(0);
        return reader.at(0);
      });
      if (frame?.kind !== ROOT || frame.number % 2 !== side) continue;
      this.intact[side] = true;
      if (frame.number < this.serial) continue;
      this.serial = frame.number;
      const { store, incarnation } = frame;
      this.newest = { ...JSON.parse(frame.payload.toString()), store, incarnation };
    }
    const [version] = versions;
    // Only one root is written at a time, so two that agree were not torn into agreeing.
    if (version !== undefined && version !== FORMAT_VERSION && version === versions[1]) {
      throw unknownFormat(this.files.describe(NAMES[0], 0, `format version ${version}`));
    }
  }

  /** Makes sure that both roots are intact and durable, and not only in the page cache. */
  async settle(root: Root): Promise<void> {
    for (const [side, name] of NAMES.entries()) {
      const mode = this.exists[side] ? 'write' : 'create';
      await this.files.using(name, mode, (file) => this.files.sync(file));
    }
    await this.files.syncDirectory();
    while (this.intact.includes(false)) await this.write(root);
  }

  async write(root: Root): Promise<void> {
    const { store, incarnation, ...rest } = root;
    const number = this.serial + 1;
    const payload = Buffer.from(JSON.stringify(rest));
    const header = { kind: ROOT, store, incarnation, number, previous: 0 };
    const frame = encodeFrame(header, payload, payload.length);
    await this.files.using(NAMES[number % 2], 'write', (file) =>
      this.files.write(file, frame, 0, 'upkeepSyncs'),
    );
    this.serial = number;
    this.intact[number % 2] = true;
    this.newest = root;
  }
}
