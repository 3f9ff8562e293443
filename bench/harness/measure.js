import { fork } from 'node:child_process';

const DEADLINE_MS = 120_000;

/** A side in a process of its own, so that no two sides share a heap or compiled code. */
function forkSide(name, scale, env) {
  const child = fork(new URL('side.js', import.meta.url), {
    env: { ...process.env, ...env },
    execArgv: ['--expose-gc'],
    stdio: ['ignore', 2, 2, 'ipc'],
  });
  let settle = () => {};
  child.on('message', (answer) => settle(answer));
  child.on('error', (error) => settle({ error: error.message }));
  const exited = new Promise((resolve) => {
    child.on('exit', (code, signal) => {
      settle({ error: `its process ended (${signal ?? code})` });
      resolve();
    });
  });
  const request = (message, deadlineMs = DEADLINE_MS * Math.max(1, scale)) =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(
        () => settle({ error: `no answer in ${deadlineMs} ms` }),
        deadlineMs,
      );
      settle = ({ result, error }) => {
        clearTimeout(timer);
        if (error) reject(new Error(`${name}: ${error}`));
        else resolve(result);
      };
      child.send(message);
    });
  const close = async () => {
    try {
      await request({ type: 'close' }, 15_000);
    } finally {
      child.kill('SIGKILL');
      await exited;
    }
  };
  return { name, request, close, runs: [] };
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function summarize({ skipped, runs, peakBytes }) {
  if (skipped) return { skipped };
  const values = runs.map(({ value }) => value);
  const cpu = runs[0].cpu === undefined ? undefined : median(runs.map((run) => run.cpu));
  return { median: median(values), values, cpu, peakBytes };
}

/** Adds to a target what was `measured`, and whether its required figure is `met`. */
export function judge({ side = 'postlane', peer, reach, aim }, unit, sides) {
  const target = { side, peer, reach, aim };
  if (sides[side].skipped || (peer && sides[peer].skipped)) return { ...target, skipped: true };
  const own = sides[side].median;
  const moreIsBetter = unit === '/s';
  let measured = own;
  if (peer) measured = moreIsBetter ? own / sides[peer].median : sides[peer].median / own;
  if (reach === undefined) return { ...target, measured };
  return { ...target, measured, met: peer || moreIsBetter ? measured >= reach : measured <= reach };
}

const sizeOf = (workload, scale) => Math.max(1, Math.round(workload.size * scale));

/** Runs the sides of a workload in turn, one at a time, and gives its row. */
export async function measure(workload, { scale, runs = workload.runs }) {
  const { name, title, unit } = workload;
  const row = { name, title, unit, size: sizeOf(workload, scale), sides: {}, targets: [] };
  const sides = [];
  let prepared;
  try {
    prepared = await workload.prepare?.(row.size);
    const setting = { size: row.size, fixture: prepared?.fixture };
    for (const sideName of Object.keys(workload.sides)) {
      const { side: codeOf = sideName, env } = workload.variants?.[sideName] ?? {};
      const side = forkSide(sideName, scale, env);
      sides.push(side);
      const opened = await side.request({ type: 'open', workload: name, name: codeOf, setting });
      side.skipped = opened.skipped;
    }
    for (let round = -workload.warmUps; round < runs; round++) {
      for (const side of sides.filter(({ skipped }) => !skipped)) {
        const run = await side.request({ type: 'run' });
        if (!Number.isFinite(run?.value)) throw new Error(`${side.name}: its run gave no value`);
        if (round >= 0) side.runs.push(run);
      }
    }
    for (const side of sides) {
      side.peakBytes = await side.request({ type: 'peak' });
      row.sides[side.name] = summarize(side);
    }
    row.targets = workload.targets.map((target) => judge(target, unit, row.sides));
  } catch (error) {
    row.error = error.message;
  }
  for (const side of sides) {
    await side.close().catch((error) => {
      row.error ??= error.message;
    });
  }
  await prepared?.close();
  return row;
}

/** Runs one side in this process, where a profiler can see it. */
export async function* measureHere(workload, { side: name, scale, runs = workload.runs }) {
  const size = sizeOf(workload, scale);
  const prepared = await workload.prepare?.(size);
  let side;
  try {
    side = await workload.sides[name]({ size, fixture: prepared?.fixture });
    if (side.skipped) throw new Error(`${name} is skipped: ${side.skipped}`);
    for (let round = -workload.warmUps; round < runs; round++) yield await side.run();
  } finally {
    await side?.close?.();
    await prepared?.close();
  }
}
