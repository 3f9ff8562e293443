import { randomUUID } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { workerData } from 'node:worker_threads';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { Bulletin } from '../../transports/threads/broadcast.ts';
import { createFabric, MAX_THREADS } from '../../transports/threads/shared-memory.ts';
import type { Scheduler } from '../actor/scheduler.ts';
import { SystemLog } from '../logging/system-log.ts';
import { type Clock, realClock } from '../messaging/clock.ts';
import { SPAWNER_WORDS } from '../threads/spawner.ts';
import { bulletinName, type Charter, Site } from '../threads/thread-runtime.ts';
import { moduleBeside, Workers } from '../threads/workers.ts';
import { Reporter } from './event-reporter.ts';
import { Names } from './name-registry.ts';
import { checkSystemOptions, listByName, type SystemOptions } from './options.ts';
import { shutDown } from './shutdown.ts';
import { lookoutsOf } from './stats.ts';
import { ActorSystem, type System } from './system.ts';
import type { Core } from './system-state.ts';

/** Does the work of `createSystem`, with the clock that actors are to see. */
export async function openSystem(
  options: SystemOptions,
  clock: Clock = realClock,
): Promise<System> {
  return new ActorSystem(await openCore(options, clock));
}

export async function openCore(
  options: SystemOptions,
  clock: Clock,
  scheduler?: Scheduler,
): Promise<Core> {
  if (workerData?.setup?.charter !== undefined) {
    throw new PostlaneError(
      'NOT_ALLOWED',
      "createSystem was called on a postlane worker, most likely because an actor's `module` also starts the program. Move the definition into a module of its own, which the program imports. With a bundler, make that module an entry point of its own, and split the code.",
    );
  }
  checkSystemOptions(options);
  const core = createCore(options, clock, scheduler);
  try {
    let offerMetrics: (() => void) | undefined;
    if (options.telemetry) {
      const { openTelemetry } = await import('../telemetry/open.ts');
      offerMetrics = await openTelemetry(core, options.telemetry);
    }
    let servePeers: (() => void) | undefined;
    if (options.node !== undefined) {
      const { openNode } = await import('../remote/open.ts');
      servePeers = await openNode(core, options.node, options.store);
    }
    if (options.store !== undefined) {
      const { openRecovery } = await import('../persistence/persistence.ts');
      core.recovery = await openRecovery(core, options.store);
      servePeers?.();
    }
    lookoutsOf(core);
    offerMetrics?.();
  } catch (error) {
    await shutDown(core, 0);
    throw error;
  }
  return core;
}

function createCore(options: SystemOptions, clock: Clock, scheduler: Scheduler | undefined): Core {
  const listed = listByName(options.actors ?? []);
  const threads = 1 + (options.workers ?? Math.min(availableParallelism(), MAX_THREADS - 1));
  const charter: Charter = {
    home: { system: randomUUID() },
    fabric: createFabric(threads),
    spawnerWords: new Int32Array(new SharedArrayBuffer(4 * SPAWNER_WORDS)),
    copyMessages: options.copyMessages ?? false,
  };
  const log = new SystemLog(options.logger);
  const reporter = new Reporter(log);
  const site = new Site(charter, {
    thread: 0,
    generations: new Array<number>(threads).fill(0),
    bulletin: new Bulletin(bulletinName(charter)),
    logger: log.logger,
    clock,
    scheduler,
    report: reporter.report,
  });
  reporter.listenToWorkers(site.services);
  site.births.listen([]);
  const limits = options.workerHeapMb
    ? { maxOldGenerationSizeMb: options.workerHeapMb }
    : undefined;
  const entry = moduleBeside(import.meta.url, './worker-main');
  const workers = new Workers(site, charter, entry, limits, log.settings);
  return { site, workers, names: new Names(site.spawner), reporter, listed, parts: [] };
}
