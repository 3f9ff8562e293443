import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createSystem, importBuilt } from '../harness/postlane.js';
import { timed } from '../harness/timing.js';
import { writeCorpus } from '../sides/corpus.js';

/** The example's own job, on a system whose threads have started. */
const countOn =
  (workers) =>
  async ({ fixture: { path, expected } }) => {
    const { listFiles } = await importBuilt('examples/word-count/files.js');
    const { countWords } = await importBuilt('examples/word-count/job.js');
    const system = await createSystem({ workers });
    const work = async () => {
      const options = { workers, top: expected.top.length };
      const { words, distinct, top } = await countWords(system, listFiles([path]).files, options);
      return JSON.stringify({ words, distinct, top });
    };
    return {
      async run() {
        const { seconds, cpu } = await timed(work, JSON.stringify(expected));
        return { value: seconds, cpu };
      },
      close: () => system.shutdown(),
    };
  };

export default {
  title: 'word count; the size is bytes',
  order: 100,
  unit: 's',
  size: 200_000_000,
  runs: 15,
  targets: [{ side: '2 workers', peer: 'one thread', reach: 1.5, aim: 1.9 }],
  async prepare(size) {
    const directory = mkdtempSync(join(tmpdir(), 'postlane-bench-'));
    const path = join(directory, 'corpus.txt');
    const close = () => rmSync(directory, { recursive: true, force: true });
    process.on('exit', close);
    return { fixture: { path, expected: writeCorpus(path, size) }, close };
  },
  sides: { '2 workers': countOn(2), 'one thread': countOn(0) },
};
