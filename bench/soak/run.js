// Plays the same scenes over and over, and fails unless what they cost levels off.
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { FEWEST_SAMPLES, formatLevels, judgeLevels, RULE } from './levels.js';
import { KILLS, WORK } from './scenes.js';
import { NODES, startWorld } from './world.js';

const USAGE = `Usage: npm run soak -- [--minutes N]

Mixes all four mailboxes, spawning, stopping, pipelines and kills for N minutes (default 10).
${RULE}`;
const STALL_MS = 60_000;
const EXIT_MS = 5000;
const PROGRESS_MS = 30_000;

/** Runs `work`, and names it if it fails or never ends. */
async function attempt(name, work) {
  let timer;
  const stalled = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`No end in ${STALL_MS} ms.`)), STALL_MS);
  });
  try {
    return await Promise.race([work(), stalled]);
  } catch (cause) {
    throw new Error(`The soak failed in "${name}".`, { cause });
  } finally {
    clearTimeout(timer);
  }
}

async function setUp(scenes, world) {
  const plays = [];
  for (const [name, scene] of Object.entries(scenes)) {
    plays.push({ name, play: await attempt(name, () => scene(world)) });
  }
  /** Plays each scene once, and adds its time to `sample`. */
  return async (sample) => {
    let operations = 0;
    for (const { name, play } of plays) {
      const start = performance.now();
      const made = await attempt(name, play);
      sample[name] = { time: ((performance.now() - start) * 1000) / made };
      operations += made;
    }
    return operations;
  };
}

/** Every sample is taken at the same point of a cycle, so what is killed is always as old. */
async function cycle(world, work, kill) {
  const sample = {};
  const start = performance.now();
  const before = await world.cpu();
  const operations = await work(sample);
  const after = await world.cpu();
  const busyMs = NODES.reduce((sum, name) => sum + after[name] - before[name], 0) / 1000;
  // Resting keeps the load to about one core.
  await sleep(Math.max(0, busyMs - (performance.now() - start)));
  const usage = await attempt('sampling', world.usage);
  for (const name of NODES) usage[name].cpu = (after[name] - before[name]) / operations;
  await kill(sample);
  return { operations, sample: { ...sample, ...usage } };
}

async function soak(minutes) {
  const world = await startWorld();
  const work = await setUp(WORK, world);
  const kill = await setUp(KILLS, world);
  const start = performance.now();
  // In buffers, the samples stay off the heap that they measure.
  const samples = [];
  let operations = 0;
  const progress = () =>
    `${Math.round((performance.now() - start) / 1000)} s: ${operations.toLocaleString('en-US')} operations, and ${samples.length} kills each of a worker and a node`;
  const ticker = setInterval(() => console.error(progress()), PROGRESS_MS);
  while (performance.now() - start < minutes * 60_000 || samples.length < FEWEST_SAMPLES) {
    const done = await cycle(world, work, kill);
    operations += done.operations;
    samples.push(Buffer.from(JSON.stringify(done.sample)));
  }
  clearInterval(ticker);
  const series = judgeLevels(samples.map((sample) => JSON.parse(sample)));
  console.log(`${progress()}. Every answer was right.\n\n${RULE}\n\n${formatLevels(series)}\n`);
  await attempt('shutdown', world.close);
  const growing = series.filter(({ level }) => !level);
  const names = growing.map(({ subject, measure }) => `${subject} ${measure}`);
  console.log(growing.length > 0 ? `Did not level off: ${names.join(', ')}` : 'All levelled off.');
  return growing.length > 0 ? 1 : 0;
}

function readOptions() {
  const { values } = parseArgs({
    options: { minutes: { type: 'string', default: '10' }, help: { type: 'boolean', short: 'h' } },
  });
  const minutes = Number(values.minutes);
  if (!(minutes > 0 && minutes < Infinity)) throw new Error('--minutes must be a positive number.');
  if (!values.help && !globalThis.gc) throw new Error('The soak needs node --expose-gc.');
  return { ...values, minutes };
}

// Exiting in order deletes the stores, and the other nodes follow.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

try {
  const { help, minutes } = readOptions();
  if (help) console.log(USAGE);
  else process.exitCode = await soak(minutes);
  setTimeout(() => {
    console.error('Something keeps the process alive after shutdown.');
    process.exit(1);
  }, EXIT_MS).unref();
} catch (error) {
  console.error(error.cause ? error : error.message);
  process.exit(2);
}
