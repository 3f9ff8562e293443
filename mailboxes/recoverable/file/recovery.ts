import { Changes } from '../batch.ts';
import { Catalog } from './catalog.ts';
import { type Files, indexName, numbersOf, segmentName } from './files.ts';
import { type Frame, FrameReader, HEADER_BYTES, INDEX, JOURNAL } from './frame.ts';
import { chainStart, firstRoot, type Position, type Root, type Roots } from './root-files.ts';

/** Told of damage. If it returns, recovery goes on with what can still be read. */
export type Report = (damage: string) => void;

export interface Recovered {
  readonly root: Root;
  readonly catalog: Catalog;
  /** Just past the last good frame. */
  readonly end: Position;
  readonly incarnation: number;
  readonly tailBytes: number;
  /** The size of each segment from the tail's on. */
  readonly sizes: Map<number, number>;
}

export const catalogOf = (root: Root): Catalog =>
  new Catalog(Number.parseInt(root.store.slice(0, 8), 16));

/** Rebuilds the index, changing no file. Resolves to nothing where no store was ever completed. */
export async function recover(
  files: Files,
  roots: Roots,
  report: Report,
): Promise<Recovered | undefined> {
  const names = await files.disk.list();
  const segments = numbersOf('segment', names);
  await roots.read(names);
  const root = roots.newest;
  if (!root) {
    const frame = await firstFrame(files, segments);
    const isNew = segments.every((number) => number === 1);
    if (!frame && isNew && numbersOf('index', names).length === 0) return undefined;
    report(files.describe('root-0', 0, 'neither this root nor root-1 can be read'));
    return replayAll(files, frame?.store ?? '0'.repeat(32), segments, report);
  }
  const present = new Set(segments);
  for (const number of [...root.segments.map(([each]) => each), root.tail.file]) {
    if (!present.has(number)) report(files.describe(segmentName(number), 0, 'the file is missing'));
  }
  const catalog = catalogOf(root);
  const damage = await loadIndex(files, root, names, catalog);
  if (damage) {
    report(damage);
    return replayAll(files, root.store, segments, report);
  }
  const recovered = await replay(files, root, catalog, segments, report);
  const { end } = recovered;
  if (end.number < root.through) {
    report(files.describe(segmentName(end.file), end.offset, 'a committed frame cannot be read'));
  }
  return recovered;
}

async function firstFrame(files: Files, segments: number[]): Promise<Frame | undefined> {
  for (const number of segments) {
    const frame = await FrameReader.using(files, segmentName(number), (reader) => reader.from(0));
    if (frame) return frame;
  }
  return undefined;
}

/** Resolves to the damage, if there is any. */
async function loadIndex(
  files: Files,
  { index, store }: Root,
  names: string[],
  catalog: Catalog,
): Promise<string | undefined> {
  if (index.file === 0) return undefined;
  const name = indexName(index.file);
  if (!names.includes(name)) return files.describe(name, 0, 'the file is missing');
  return FrameReader.using(files, name, async (reader) => {
    let at = chainStart(index.file);
    while (at.offset < index.offset) {
      const frame = await reader.at(at.offset, store);
      if (frame?.kind !== INDEX || !follows(frame, at)) break;
      catalog.load(new Changes(frame.payload));
      at = after(frame, index.file);
    }
    if (at.offset === index.offset && at.previous === index.previous) return undefined;
    return files.describe(name, at.offset, 'a checkpoint cannot be read');
  });
}

/**
 * Only one frame is ever in flight, so only the last can be torn. The search therefore goes on past
 * a bad frame, to the end of the last segment, and any later frame proves that it was damaged.
 */
async function replay(
  files: Files,
  root: Root,
  catalog: Catalog,
  segments: number[],
  report: Report,
  allowsGaps = false,
): Promise<Recovered> {
  const sizes = new Map<number, number>();
  let { tail: end, incarnation } = root;
  let tailBytes = 0;
  for (const file of segments.filter((number) => number >= root.tail.file)) {
    await FrameReader.using(files, segmentName(file), async (reader) => {
      sizes.set(file, reader.size);
      for (let offset = file === end.file ? end.offset : 0; ; ) {
        const frame = await reader.from(offset, root.store);
        if (!frame) return;
        offset = frame.end;
        // An earlier frame out of place is a copy, inside a value of a torn frame.
        if (frame.kind !== JOURNAL || frame.number < end.number) continue;
        const startsFile = frame.offset === 0 && file !== end.file;
        const adjoins = file === end.file ? frame.offset === end.offset : startsFile;
        const wasCleaned = allowsGaps && startsFile && !sizes.has(file - 1);
        if (!(adjoins && follows(frame, end)) && !wasCleaned) {
          report(await describeBreak(files, end, sizes));
        }
        catalog.apply(new Changes(frame.payload), file, frame.offset + HEADER_BYTES);
        end = after(frame, file);
        incarnation = Math.max(incarnation, frame.incarnation);
        tailBytes += frame.end - frame.offset;
      }
    });
  }
  return { root, catalog, end, incarnation, tailBytes, sizes };
}

/** The last resort of a salvage. Cleaning keeps every live value in some segment. */
function replayAll(
  files: Files,
  store: string,
  segments: number[],
  report: Report,
): Promise<Recovered> {
  if (segments.at(-1) !== segments.length) {
    report('the index was rebuilt from a cleaned journal, so deleted values may have come back');
  }
  const root = firstRoot(store);
  return replay(files, root, catalogOf(root), segments, report, true);
}

async function describeBreak(
  files: Files,
  end: Position,
  sizes: Map<number, number>,
): Promise<string> {
  const name = segmentName(end.file);
  const what = `frame ${end.number} cannot be read, though a later one can`;
  const isFinished =
    sizes.has(end.file) &&
    end.file !== [...sizes.keys()].at(-1) &&
    (await FrameReader.using(files, name, (reader) => reader.usedEnd(end.offset))) === end.offset;
  return isFinished
    ? files.describe(segmentName(end.file + 1), 0, what)
    : files.describe(name, end.offset, what);
}

const follows = (frame: Frame, at: Position): boolean =>
  frame.number === at.number && frame.previous === at.previous;

const after = (frame: Frame, file: number): Position => ({
  file,
  offset: frame.end,
  number: frame.number + 1,
  previous: frame.checksum,
});
