import { fanIn, fanOut, type PoolOptions, type RefOf, type System, waitFree } from 'postlane';
import { type Report, Tokenizer, Totals } from './actors.ts';
import { chunksOf, type TextFile } from './files.ts';

export interface JobOptions {
  /** The size of the pool. With 0, everything runs on this thread. */
  workers: number;
  /** If there are any, the pool has a member on each of these nodes instead. */
  nodes?: readonly string[];
  /** Recoverable totals, which skip the chunks that an earlier run has merged. */
  stored?: RefOf<typeof Totals>;
  top: number;
  onProgress?: (bytesDone: number) => void;
}

const PROGRESS_EVERY_MS = 100;

/** Fans the files' chunks out to a pool of tokenizers, and their tallies in to one actor. */
export async function countWords(
  system: System,
  files: readonly TextFile[],
  { workers, nodes = [], stored, top, onProgress }: JobOptions,
): Promise<Report> {
  const here: Omit<PoolOptions, 'route'> =
    workers > 0 ? { size: workers, mailbox: waitFree() } : { size: 1, place: 'here' };
  const pool = await system.pool(Tokenizer, nodes.length > 0 ? { place: { nodes } } : here);
  const totals = stored ?? (await system.spawn(Totals));
  const ticker =
    onProgress &&
    // A failure here also fails the job, which reports it.
    setInterval(() => totals.ask('bytesDone').then(onProgress, () => {}), PROGRESS_EVERY_MS);
  try {
    // No timeout: a slow disk is not a failure.
    const tallies = fanOut(pool, 'count', chunksOf(files), { timeoutMs: Infinity });
    await fanIn(tallies, totals, 'merge', { job: stored && 'count' });
    return await totals.ask('report', top);
  } finally {
    clearInterval(ticker);
    await Promise.allSettled([pool.stop(), totals.stop()]);
  }
}
