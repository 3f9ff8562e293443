import { readdirSync, statSync } from 'node:fs';
import { resolve, sep } from 'node:path';
import { getSystemErrorMap } from 'node:util';

export interface TextFile {
  /** Bytes, because a file's name need not be valid UTF-8. */
  path: Buffer;
  size: number;
}

export interface Unreadable {
  path: string;
  reason: string;
}

export interface Listing {
  files: TextFile[];
  /** Symbolic links, pipes, sockets and devices found inside directories. */
  special: number;
  unreadable: Unreadable[];
}

/** The words of one file that lie between two offsets, once each is moved on to a separator. */
export interface Range {
  path: Buffer;
  start: number;
  end: number;
}

/** One worker's share at a time: part of a large file, or many small ones. */
export type Chunk = Range[];

/** Large, because every chunk's vocabulary has to be sent and merged. */
const CHUNK_BYTES = 16 * 1024 * 1024;
/** Small enough to stay in the processor's cache from reading to counting. */
const RANGE_BYTES = 256 * 1024;
/** Opening a file costs about as much as counting this many bytes. */
const OPENING_BYTES = 4096;

/** Describes a failure of the file system, and throws any other error on. */
export function unreadable(path: Buffer, error: unknown): Unreadable {
  const known = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0);
  if (!known) throw error;
  return { path: path.toString(), reason: known[1] };
}

/**
 * The regular files at or under `paths`, in an order that depends only on their names. As with
 * `grep -r`, a symbolic link is followed only if it is one of `paths`, so a walk cannot loop.
 */
export function listFiles(paths: readonly string[], directory: string = process.cwd()): Listing {
  const listing: Listing = { files: [], special: 0, unreadable: [] };
  const visit = (path: Buffer): void => {
    try {
      const stats = statSync(path);
      if (stats.isFile()) listing.files.push({ path, size: stats.size });
      else if (stats.isDirectory()) visitEntries(path);
      else listing.unreadable.push({ path: path.toString(), reason: 'not a regular file' });
    } catch (error) {
      listing.unreadable.push(unreadable(path, error));
    }
  };
  const visitEntries = (path: Buffer): void => {
    const entries = readdirSync(path, { withFileTypes: true, encoding: 'buffer' });
    for (const entry of entries.sort((a, b) => Buffer.compare(a.name, b.name))) {
      if (!entry.isFile() && !entry.isDirectory()) listing.special++;
      else visit(Buffer.concat([path, Buffer.from(sep), entry.name]));
    }
  };
  for (const path of paths) visit(Buffer.from(path && resolve(directory, path)));
  return listing;
}

/**
 * Divides `files` without reading them: the same files always give the same chunks.
 * `chunkBytes` is even, so that no range starts inside a UTF-16 code unit.
 */
export function* chunksOf(
  files: Iterable<TextFile>,
  chunkBytes: number = CHUNK_BYTES,
): Generator<Chunk> {
  const rangeBytes = Math.min(chunkBytes, RANGE_BYTES);
  let chunk: Chunk = [];
  let weight = 0;
  for (const { path, size } of files) {
    for (let start = 0; start === 0 || start < size; start += rangeBytes) {
      const end = Math.min(size, start + rangeBytes);
      chunk.push({ path, start, end });
      weight += end - start + OPENING_BYTES;
      if (weight < chunkBytes) continue;
      yield chunk;
      chunk = [];
      weight = 0;
    }
  }
  if (chunk.length > 0) yield chunk;
}
