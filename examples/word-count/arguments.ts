import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';

export const USAGE = `Usage: npm start -- [FILE|DIR ...] [--workers N | --nodes N] [--state DIR] [--top N] [--json]

Counts the words in text files; with no path, in those under node_modules.
A word is a run of Unicode letters, marks and digits, in NFC and lower case.
Reads UTF-8, UTF-16 with a byte-order mark, and Windows-1252. Skips binary files,
and the symbolic links, pipes and devices inside a directory.

  --workers N  worker threads (default: one a core; 0 counts on the main thread)
  --nodes N    count in N child processes instead, as nodes joined over loopback
  --state DIR  keep the progress in DIR, so that a count that is killed resumes;
               it starts again if the files have changed
  --top N      how many of the commonest words to show (default: 20)
  --json       print only { files, words, distinct, top: [{ word, count }] }
               (use npm start --silent to leave out npm's own heading)
  -h, --help   print this text

Exits with 1 if a path could not be read, and with 2 for a bad argument.
`;

export interface Arguments {
  paths: string[];
  workers: number;
  nodes: number;
  state: string | undefined;
  top: number;
  json: boolean;
  help: boolean;
}

const MOST_WORKERS = 64;

/** Throws an error that names the bad argument. */
export function parseArguments(args: string[]): Arguments {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      workers: { type: 'string', default: String(Math.min(availableParallelism(), MOST_WORKERS)) },
      nodes: { type: 'string', default: '0' },
      state: { type: 'string' },
      top: { type: 'string', default: '20' },
      json: { type: 'boolean', default: false },
      help: { type: 'boolean', short: 'h', default: false },
    },
  });
  if (values.state === '') throw new Error('--state must name a directory.');
  return {
    paths: positionals,
    workers: wholeNumber('--workers', values.workers, MOST_WORKERS),
    nodes: wholeNumber('--nodes', values.nodes, MOST_WORKERS),
    state: values.state,
    top: wholeNumber('--top', values.top),
    json: values.json,
    help: values.help,
  };
}

function wholeNumber(name: string, given: string, most: number = Infinity): number {
  if (/^\d+$/.test(given) && Number(given) <= most) return Number(given);
  const range = most === Infinity ? '' : ` from 0 to ${most}`;
  throw new Error(`${name} must be a whole number${range}, not "${given}".`);
}
