import { once } from 'node:events';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { Broadcast } from '../../transports/threads/broadcast.ts';
import { realClock } from '../messaging/clock.ts';
import type { Announcement } from '../threads/announcements.ts';
import { broadcastName, ThreadRuntime } from '../threads/thread-runtime.ts';
import { LISTENING, type StartMessage, type WorkerSetup } from '../threads/workers.ts';
import { EventForwarder } from './event-forwarder.ts';
import { addMailboxKinds } from './mailbox-kinds.ts';
import { serveShutdown } from './shutdown-rpc.ts';

/** Where a worker begins. */
export async function main(): Promise<void> {
  const { config, thread, logSettings, attachments } = workerData.setup as WorkerSetup;
  const main = parentPort as MessagePort;
  const modules = await Promise.all(attachments.map(({ module }) => import(module)));

  // Listening comes before the start message, so that no announcement falls between the two.
  const broadcast = new Broadcast<Announcement>(broadcastName(config));
  main.postMessage(LISTENING);
  const [{ generations, announcements }] = (await once(main, 'message')) as [StartMessage];
  // Waiting on shared memory does not keep a thread alive. This does, until it is terminated.
  main.on('message', () => {});

  const reporter = new EventForwarder(logSettings);
  const { logger, report } = reporter;
  const runtime = new ThreadRuntime(config, {
    thread,
    generations,
    broadcast,
    logger,
    report,
    clock: realClock,
  });
  addMailboxKinds(runtime);
  reporter.connect(runtime);
  serveShutdown(runtime);
  for (const [index, { attach }] of modules.entries()) attach(runtime, attachments[index].options);
  runtime.starter.listen(announcements);
  runtime.poller.start();
}
