// The process of one side. It answers each request from measure.js in turn.
import { setTimeout as sleep } from 'node:timers/promises';
import { loadWorkloads } from './workloads.js';

/** The collector goes on sweeping on other threads after `gc` returns. */
const SWEEP_MS = 20;

let side;

const requests = {
  async open({ workload, name, setting }) {
    const [{ sides }] = await loadWorkloads([workload]);
    side = await sides[name](setting);
    return { skipped: side.skipped };
  },
  async run() {
    const run = await side.run();
    // Collect now, so that this side's garbage costs neither its next run nor another side's.
    globalThis.gc();
    await sleep(SWEEP_MS);
    return run;
  },
  async close() {
    await side?.close?.();
  },
};

process.on('message', async ({ type, ...request }) => {
  try {
    process.send({ result: await requests[type](request) });
  } catch (error) {
    process.send({ error: error?.stack ?? String(error) });
  }
});
process.on('disconnect', () => process.exit());
