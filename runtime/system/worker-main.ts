import { once } from 'node:events';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { Bulletin } from '../../transports/threads/broadcast.ts';
import { realClock } from '../messaging/clock.ts';
import type { Notice } from '../threads/announcements.ts';
import { bulletinName, Site } from '../threads/thread-runtime.ts';
import { type Briefing, LISTENING, type WorkerSetup } from '../threads/workers.ts';
import { WorkerReporter } from './event-forwarder.ts';
import { serveDuties } from './shutdown-rpc.ts';

/** Where a worker begins. */
export async function main(): Promise<void> {
  const { charter, thread, logSettings, attachments } = workerData.setup as WorkerSetup;
  const main = parentPort as MessagePort;
  const modules = await Promise.all(attachments.map(({ module }) => import(module)));

  // Listening comes before the briefing, so that no notice falls between the two.
  const bulletin = new Bulletin<Notice>(bulletinName(charter));
  main.postMessage(LISTENING);
  const [{ generations, births }] = (await once(main, 'message')) as [Briefing];
  // Waiting on shared memory does not keep a thread alive. This does, until it is terminated.
  main.on('message', () => {});

  const reporter = new WorkerReporter(logSettings);
  const { logger, report } = reporter;
  const site = new Site(charter, {
    thread,
    generations,
    bulletin,
    logger,
    report,
    clock: realClock,
  });
  reporter.connect(site);
  serveDuties(site);
  for (const [index, { attach }] of modules.entries()) attach(site, attachments[index].options);
  site.births.listen(births);
  site.pump.start();
}
