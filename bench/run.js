// Measures postlane beside its peers. Each file in workloads/ is one row; harness/workloads.js
// says what such a file exports.
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { installPeers } from './harness/install.js';
import { measure, measureHere } from './harness/measure.js';
import { formatRow, formatRun } from './harness/report.js';
import { loadWorkloads } from './harness/workloads.js';

const USAGE = `Usage: npm run bench -- [options]

  --check        fail if a required ratio is missed
  --only a,b     run only these workloads
  --scale N      multiply each workload's size by N
  --runs N       measured runs a side, after the warm-up (default 5)
  --json         print the results as JSON
  --list         list the workloads and their sides
  --side NAME    run one side of one workload, in this process, and print each run:
                 node --expose-gc --cpu-prof bench/run.js --only tell --side postlane
`;

function readOptions() {
  const { values } = parseArgs({
    options: {
      check: { type: 'boolean' },
      only: { type: 'string' },
      scale: { type: 'string', default: '1' },
      runs: { type: 'string', default: '5' },
      json: { type: 'boolean' },
      list: { type: 'boolean' },
      side: { type: 'string' },
      help: { type: 'boolean', short: 'h' },
    },
  });
  const scale = Number(values.scale);
  const runs = Number(values.runs);
  if (!(scale > 0 && scale < Infinity)) throw new Error('--scale must be a positive number.');
  if (!(Number.isInteger(runs) && runs > 0)) throw new Error('--runs must be a whole number.');
  if (values.check && runs < 5) throw new Error('--check needs at least 5 runs.');
  return { ...values, scale, runs };
}

async function compare(workloads, options) {
  const machine = { node: process.version, cores: availableParallelism(), cpu: cpus()[0]?.model };
  if (!options.json) {
    console.log(`Node ${machine.node}, ${machine.cores} cores, ${machine.cpu}`);
    console.log(`Median of ${options.runs} runs, with the lowest and the highest.\n`);
  }
  const rows = [];
  for (const workload of workloads) {
    const row = await measure(workload, options);
    rows.push(row);
    if (!options.json) console.log(formatRow(row));
  }
  if (options.json) console.log(JSON.stringify({ machine, scale: options.scale, rows }, null, 2));

  const failed = rows.filter((row) => row.error);
  const missed = rows.filter((row) => row.targets.some(({ met }) => met === false));
  if (failed.length > 0) console.error(`Failed: ${failed.map(({ name }) => name).join(', ')}`);
  if (missed.length > 0) console.error(`Missed: ${missed.map(({ name }) => name).join(', ')}`);
  return failed.length > 0 || (options.check && missed.length > 0) ? 1 : 0;
}

async function main() {
  const options = readOptions();
  if (options.help) return void console.log(USAGE);
  installPeers();
  const workloads = await loadWorkloads(options.only?.split(','));
  if (options.list) {
    for (const { name, sides } of workloads)
      console.log(`${name}: ${Object.keys(sides).join(', ')}`);
  } else if (options.side) {
    const [workload] = workloads;
    if (workloads.length !== 1 || !Object.hasOwn(workload.sides, options.side)) {
      throw new Error('--side needs --only with one workload, and one of its sides: see --list.');
    }
    for await (const run of measureHere(workload, options)) console.log(formatRun(workload, run));
  } else {
    process.exitCode = await compare(workloads, options);
  }
}

// Exiting in order lets a workload delete its files.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

await main().catch((error) => {
  console.error(error.message);
  process.exitCode = 2;
});
