import { defineActor } from 'postlane';
import type { Chunk, Unreadable } from './files.ts';
import { type Tally, tallyChunk } from './tally.ts';

export interface WordCount {
  word: string;
  count: number;
}

export interface Report {
  files: number;
  binary: number;
  unreadable: Unreadable[];
  words: number;
  distinct: number;
  top: WordCount[];
}

/** The pool's members. They get file ranges, not text, so reading and decoding fan out too. */
export const Tokenizer = defineActor({
  name: 'Tokenizer',
  module: import.meta.url,
  on: {
    count: (chunk: Chunk): Tally => tallyChunk(chunk),
  },
});

/** Where the tallies fan in. Its table holds each word's count. */
export const Totals = defineActor({
  name: 'Totals',
  module: import.meta.url,
  /** `inputs` names what a count that can be resumed is of. */
  state: (inputs?: string) => ({
    inputs,
    bytes: 0,
    files: 0,
    binary: 0,
    words: 0,
    unreadable: new Map<string, string>(),
  }),
  table: () => new Map<string, number>(),
  on: {
    merge(tally: Tally): void {
      const { state, table } = this;
      state.bytes += tally.bytes;
      state.files += tally.files;
      state.binary += tally.binary;
      for (const { path, reason } of tally.unreadable) state.unreadable.set(path, reason);
      const words = tally.words.split('\n');
      tally.counts.forEach((count, index) => {
        const known = table.get(words[index]);
        table.set(known === undefined ? detach(words[index]) : words[index], (known ?? 0) + count);
        state.words += count;
      });
    },
    inputs(): string | undefined {
      return this.state.inputs;
    },
    bytesDone(): number {
      return this.state.bytes;
    },
    report(top: number): Report {
      const { files, binary, words, unreadable } = this.state;
      return {
        files,
        binary,
        unreadable: Array.from(unreadable, ([path, reason]) => ({ path, reason })),
        words,
        distinct: this.table.size,
        top: commonest(this.table, top),
      };
    },
  },
  readOnly: ['inputs', 'bytesDone', 'report'],
});

/** A copy of `word`. V8 makes a long substring a view, which would keep its whole tally alive. */
function detach(word: string): string {
  return ` ${word}`.slice(1);
}

/** Commonest first. Ties go in code unit order, which is the same in every locale. */
function byRank(a: WordCount, b: WordCount): number {
  return b.count - a.count || (a.word < b.word ? -1 : 1);
}

function commonest(counts: Iterable<[string, number]>, limit: number): WordCount[] {
  let best: WordCount[] = [];
  let least = 0;
  for (const [word, count] of counts) {
    if (count < least || best.push({ word, count }) < 2 * limit + 64) continue;
    best = best.sort(byRank).slice(0, limit);
    least = best.at(-1)?.count ?? Infinity;
  }
  return best.sort(byRank).slice(0, limit);
}
