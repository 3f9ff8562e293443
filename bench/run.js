// Measures postlane beside its peers. Each file in workloads/ is one row; harness/workloads.js
// says what such a file exports.

import { parseArgs } from 'node:util';
import { formatGrowth, measureGrowth } from './harness/growth.js';
import { installPeers } from './harness/install.js';
import { describeMachine, formatMachine } from './harness/machine.js';
import { measure, measureHere } from './harness/measure.js';
import { checkPage, publish, readResults } from './harness/publish.js';
import { againstReleased } from './harness/released.js';
import { formatRow, formatRun } from './harness/report.js';
import { loadWorkloads } from './harness/workloads.js';

const USAGE = `Usage: npm run bench -- [options] [FILE ...]

  --check        fail if a required ratio is missed
  --released     measure against the released build, in place of the other peers
  --only a,b     run only these workloads
  --scale N      multiply each workload's size by N
  --runs N       measured runs a side, after the warm-up (default 5, or 15 where they vary most)
  --json         print the results as JSON
  --publish      write the figures into docs/performance.md, and draw docs/performance.svg;
                 with FILEs saved from --json, run nothing (later rows replace earlier ones)
  --growth       run postlane's sides at their size and at ten times it
  --list         list the workloads and their sides
  --side NAME    run one side of one workload, in this process, and print each run:
                 node --expose-gc --cpu-prof bench/run.js --only tell --side postlane
`;

function readOptions() {
  const { values, positionals: files } = parseArgs({
    allowPositionals: true,
    options: {
      check: { type: 'boolean' },
      released: { type: 'boolean' },
      only: { type: 'string' },
      scale: { type: 'string', default: '1' },
      runs: { type: 'string' },
      json: { type: 'boolean' },
      publish: { type: 'boolean' },
      growth: { type: 'boolean' },
      list: { type: 'boolean' },
      side: { type: 'string' },
      help: { type: 'boolean', short: 'h' },
    },
  });
  const scale = Number(values.scale);
  const runs = values.runs === undefined ? undefined : Number(values.runs);
  if (!(scale > 0 && scale < Infinity)) throw new Error('--scale must be a positive number.');
  if (runs !== undefined && !(Number.isInteger(runs) && runs > 0))
    throw new Error('--runs must be a whole number.');
  if (values.check && runs < 5) throw new Error('--check needs at least 5 runs.');
  if (files.length > 0 && !values.publish) throw new Error('Only --publish takes files.');
  const refuse = (option, others) => {
    const other = others.find((name) => values[name]);
    if (values[option] && other) throw new Error(`--${option} does not go with --${other}.`);
  };
  refuse('growth', ['check', 'publish', 'side']);
  refuse('released', ['growth', 'publish', 'side']);
  refuse('publish', ['only', 'side', 'list']);
  return { ...values, files, scale, runs };
}

/** Measures each workload with `measureRow`, and prints the rows as they come or as JSON. */
async function measureAll(workloads, options, measureRow, format) {
  const machine = describeMachine();
  if (!options.json) console.log(`${formatMachine(machine)}\nEach figure is a median.\n`);
  const rows = [];
  for (const workload of workloads) {
    const row = await measureRow(workload, options);
    rows.push(row);
    if (!options.json) console.log(format(row));
  }
  const results = { machine, scale: options.scale, rows };
  if (options.json) console.log(JSON.stringify(results, null, 2));
  return results;
}

function exitCodeOf({ rows }, options) {
  const failed = rows.filter((row) => row.error);
  const missed = rows.filter((row) => row.targets?.some(({ met }) => met === false));
  if (failed.length > 0) console.error(`Failed: ${failed.map(({ name }) => name).join(', ')}`);
  if (missed.length > 0) console.error(`Missed: ${missed.map(({ name }) => name).join(', ')}`);
  return failed.length > 0 || (options.check && missed.length > 0) ? 1 : 0;
}

async function main() {
  const options = readOptions();
  if (options.help) return void console.log(USAGE);
  installPeers();
  const loaded = await loadWorkloads(options.only?.split(','));
  const workloads = options.released ? loaded.map(againstReleased) : loaded;
  if (options.list) {
    for (const { name, sides } of workloads)
      console.log(`${name}: ${Object.keys(sides).join(', ')}`);
  } else if (options.side) {
    const [workload] = workloads;
    if (workloads.length !== 1 || !Object.hasOwn(workload.sides, options.side)) {
      throw new Error('--side needs --only with one workload, and one of its sides: see --list.');
    }
    for await (const run of measureHere(workload, options)) console.log(formatRun(workload, run));
  } else if (options.growth) {
    const results = await measureAll(workloads, options, measureGrowth, formatGrowth);
    process.exitCode = exitCodeOf(results, options);
  } else {
    if (options.publish) checkPage();
    const results =
      options.files.length > 0
        ? readResults(options.files, workloads)
        : await measureAll(workloads, options, measure, formatRow);
    if (options.publish) publish(results, workloads);
    process.exitCode = exitCodeOf(results, options);
  }
}

// Exiting in order lets a workload delete its files.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

await main().catch((error) => {
  console.error(error.message);
  process.exitCode = 2;
});
