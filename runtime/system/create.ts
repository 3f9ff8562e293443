import { randomUUID } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { workerData } from 'node:worker_threads';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { Broadcast } from '../../transports/threads/broadcast.ts';
import { createSharedMemory, MAX_THREADS } from '../../transports/threads/shared-memory.ts';
import type { Scheduler } from '../actor/scheduler.ts';
import { SystemLog } from '../logging/system-log.ts';
import { type Clock, realClock } from '../messaging/clock.ts';
import { SPAWNER_WORDS } from '../threads/spawner.ts';
import { broadcastName, type SharedConfig, ThreadRuntime } from '../threads/thread-runtime.ts';
import { moduleBeside, Workers } from '../threads/workers.ts';
import { EventReporter } from './event-reporter.ts';
import { addMailboxKinds } from './mailbox-kinds.ts';
import { NameRegistry } from './name-registry.ts';
import { checkSystemOptions, listByName, type SystemOptions } from './options.ts';
import { shutDown } from './shutdown.ts';
import { statsSourcesOf } from './stats.ts';
import { ActorSystem, type System } from './system.ts';
import type { SystemState } from './system-state.ts';
import { serveWaitGraphs } from './wait-graphs.ts';

/** Does the work of `createSystem`, with the clock that actors are to see. */
export async function openSystem(
  options: SystemOptions,
  clock: Clock = realClock,
): Promise<System> {
  return new ActorSystem(await openState(options, clock));
}

export async function openState(
  options: SystemOptions,
  clock: Clock,
  scheduler?: Scheduler,
): Promise<SystemState> {
  if (workerData?.setup?.config !== undefined) {
    throw new PostlaneError(
      'NOT_ALLOWED',
      "createSystem was called on a postlane worker, most likely because an actor's `module` also starts the program. Move the definition into a module of its own, which the program imports. With a bundler, make that module an entry point of its own, and split the code.",
    );
  }
  checkSystemOptions(options);
  const state = createState(options, clock, scheduler);
  try {
    let offerMetrics: (() => void) | undefined;
    if (options.telemetry) {
      const { openTelemetry } = await import('../telemetry/open.ts');
      offerMetrics = await openTelemetry(state, options.telemetry);
    }
    let servePeers: (() => void) | undefined;
    if (options.node !== undefined) {
      const { openNode } = await import('../remote/open.ts');
      servePeers = await openNode(state, options.node, options.store);
    }
    if (options.store !== undefined) {
      const { openPersistence } = await import('../persistence/persistence.ts');
      state.persistence = await openPersistence(state, options.store);
      servePeers?.();
    }
    statsSourcesOf(state);
    serveWaitGraphs(state);
    offerMetrics?.();
  } catch (error) {
    await shutDown(state, 0);
    throw error;
  }
  return state;
}

function createState(
  options: SystemOptions,
  clock: Clock,
  scheduler: Scheduler | undefined,
): SystemState {
  const listed = listByName(options.actors ?? []);
  const threads = 1 + (options.workers ?? Math.min(availableParallelism(), MAX_THREADS - 1));
  const config: SharedConfig = {
    home: { system: randomUUID() },
    sharedMemory: createSharedMemory(threads),
    spawnerWords: new Int32Array(new SharedArrayBuffer(4 * SPAWNER_WORDS)),
    copyMessages: options.copyMessages ?? false,
  };
  const log = new SystemLog(options.logger);
  const reporter = new EventReporter(log);
  const runtime = new ThreadRuntime(config, {
    thread: 0,
    generations: new Array<number>(threads).fill(0),
    broadcast: new Broadcast(broadcastName(config)),
    logger: log.logger,
    clock,
    scheduler,
    report: reporter.report,
  });
  addMailboxKinds(runtime);
  reporter.listenToWorkers(runtime.rpc);
  runtime.starter.listen([]);
  const limits = options.workerHeapMb
    ? { maxOldGenerationSizeMb: options.workerHeapMb }
    : undefined;
  const entry = moduleBeside(import.meta.url, './worker-main');
  const workers = new Workers(runtime, config, entry, limits, log.settings);
  return {
    runtime,
    workers,
    names: new NameRegistry(runtime.spawner),
    reporter,
    listed,
    subsystems: [],
  };
}
