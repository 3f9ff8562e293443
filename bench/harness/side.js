// The process of one side. It answers each request from measure.js in turn.
import { setTimeout as sleep } from 'node:timers/promises';
import { loadWorkloads } from './workloads.js';

/** Lets the collector's own threads finish, so that they cost no other side. */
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
    // No forced collection: it shrinks the young generation and discards compiled code, which
    // undoes the warm-up.
    await sleep(SWEEP_MS);
    return run;
  },
  /** The most resident memory that this process has had. Processes that it started are not counted. */
  peak: () => process.resourceUsage().maxRSS * 1024,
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
