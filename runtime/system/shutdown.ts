import { PostlaneError } from '../../mailboxes/errors.ts';
import { monotonicNow, sleep } from '../../mailboxes/timers.ts';
import { MAX_DELAY_MS } from '../../mailboxes/validation.ts';
import { runningOf } from '../../transports/threads/shared-memory.ts';
import { reportUnreadMail } from '../threads/unread-mail.ts';
import {
  FLUSH,
  KILL_ALL,
  killAll,
  LIST_HOOKED,
  PING,
  QUIET,
  quiet,
  reportWaitingMail,
  STOP_HOOKED,
  STOP_ROOTS,
  stopRoots,
} from './shutdown-rpc.ts';
import { HookedActors, stopOrder } from './stop-order.ts';
import type { ShutdownReport, SystemState } from './system-state.ts';

/** The rest of the time is for stopping, so one busy actor does not cost the others their hooks. */
const DRAIN_SHARE = 0.8;
/** Of the time for `stopped` hooks, the part by which the last has begun. Slow ones need the rest. */
const ORDER_SHARE = 0.375;
/** Of what is left of that part, the most for which one step holds up the next. */
const STEP_SHARE = 0.75;
const MAX_POLL_MS = 20;
/** A worker that has been silent for this long at the deadline is taken to be blocked. */
const BLOCKED_MS = 250;
/** How long the workers get to report what is left, and then to exit, past the deadline if need be. */
const EXIT_MS = 1_000;

/** Drains, stops every actor, ends the workers, and lets go of everything. */
export async function shutDown(state: SystemState, timeoutMs: number): Promise<ShutdownReport> {
  const { runtime, workers, subsystems } = state;
  const { env, rpc } = runtime;
  const deadline = monotonicNow() + timeoutMs;
  env.refuseOutsiders();
  env.draining = true;
  for (const subsystem of subsystems) subsystem.drain?.();
  await within(timeoutMs * DRAIN_SHARE, (signal) => drain(state, signal));
  const hooksMs = (deadline - monotonicNow()) * DRAIN_SHARE;
  await within(hooksMs, (signal) => stopHooked(state, hooksMs * ORDER_SHARE, signal));

  const responsive = pingWorkers(state);
  const stopped = await within(deadline - monotonicNow(), async (signal) => {
    // A worker that dies meanwhile is replaced, and its actors are stopped there.
    const stopOn = (thread: number): Promise<void> =>
      rpc.call(thread, STOP_ROOTS, undefined).catch(async () => {
        if (!signal.aborted && workers.inService.includes(thread)) await stopOn(thread);
      });
    await Promise.all([stopRoots(runtime), ...workers.inService.map(stopOn)]);
    await Promise.all(subsystems.map((subsystem) => subsystem.stop?.()));
    await Promise.allSettled(workers.listening.map((thread) => rpc.call(thread, FLUSH, undefined)));
  });
  const unfinished = stopped ? [] : nameUnfinished(state, timeoutMs);
  if (!stopped) await killActors(state, await responsive());
  await tearDown(state, stopped ? deadline : 0);
  return { unfinished };
}

/** Ends the workers and actors where they stand, and lets go of everything. */
export async function tearDown(state: SystemState, deadline = 0): Promise<void> {
  const { runtime, workers } = state;
  const { env } = runtime;
  const threads = workers.started;
  const exited = workers.end();
  killAll(runtime);
  runtime.poller.poll();
  await within(EXIT_MS, () => exited);
  // Before the links close, for askers on other nodes, and after, for what the links let go of.
  reportUnreadMail(runtime, threads, workers.supervisor.announcements());
  if (monotonicNow() >= deadline) reportWaitingMail(runtime);
  const closed = await Promise.allSettled([closeSubsystems(state, deadline)]);
  reportUnreadMail(runtime, threads, workers.supervisor.announcements());
  reportWaitingMail(runtime);
  env.shutdownGate.shut();
  for (const { spawner } of runtime.starter.starting.values())
    spawner.reject(systemStopped('spawn'));
  for (const ask of env.askTimeouts.pending()) {
    ask.giveUp(
      'SYSTEM_STOPPED',
      'was not answered before the system shut down. Await it before shutdown',
    );
  }
  for (const route of [...runtime.resolver.watched]) route.end('stopped');
  runtime.poller.stop();
  runtime.broadcast.close();
  state.reporter.close();
  if (closed[0].status === 'rejected') throw closed[0].reason;
}

export function systemStopped(what: string): PostlaneError {
  return new PostlaneError(
    'SYSTEM_STOPPED',
    `${what}: the system is shutting down or has shut down. Create a new one.`,
  );
}

/** Returns a function that gives the workers that have answered, once each has had `BLOCKED_MS`. */
function pingWorkers({ runtime, workers }: SystemState): () => Promise<number[]> {
  const end = monotonicNow() + BLOCKED_MS;
  const answered: number[] = [];
  const ping = (thread: number): Promise<unknown> =>
    runtime.rpc.call(thread, PING, undefined).then(() => answered.push(thread));
  const pings = Promise.allSettled(workers.listening.map(ping));
  return () => within(end - monotonicNow(), () => pings).then(() => answered);
}

/** Ends the actors here and on the workers `threads`, and waits for what those report. */
async function killActors({ runtime }: SystemState, threads: readonly number[]): Promise<void> {
  killAll(runtime);
  await within(EXIT_MS, async () => {
    // The second round is for what the first has made one worker send to another.
    for (const service of [KILL_ALL, FLUSH]) {
      await Promise.allSettled(threads.map((each) => runtime.rpc.call(each, service, undefined)));
    }
  });
}

/** Closes every subsystem, last first, and then throws the first failure. */
async function closeSubsystems({ subsystems }: SystemState, deadline: number): Promise<void> {
  const failures: unknown[] = [];
  for (const subsystem of subsystems.toReversed()) {
    const leftMs = Math.max(0, deadline - monotonicNow());
    await subsystem.close(leftMs).catch((error) => failures.push(error));
  }
  if (failures.length > 0) throw failures[0];
}

/** Resolves when every thread has been idle, with no turn taken, through two rounds of asking. */
async function drain(
  { runtime, workers, subsystems }: SystemState,
  signal: AbortSignal,
): Promise<void> {
  let previous = '';
  for (let round = 0; !signal.aborted; round++) {
    const ask = (thread: number): Promise<number> =>
      runtime.rpc.call(thread, QUIET, undefined).catch(() => -1);
    const turns = [...(await Promise.all(workers.inService.map(ask))), await quiet(runtime)];
    const isIdle =
      !turns.includes(-1) && subsystems.every((subsystem) => subsystem.isIdle?.() ?? true);
    if (isIdle && turns.join() === previous) return;
    previous = isIdle ? turns.join() : '';
    if (!isIdle) await sleep(Math.min(round, MAX_POLL_MS));
  }
}

/**
 * Stops the actors that have a `stopped` hook, a definition at a time, and lets the others handle
 * what those send. Every step begins within `orderMs`.
 */
async function stopHooked(state: SystemState, orderMs: number, signal: AbortSignal): Promise<void> {
  const { runtime, workers, subsystems } = state;
  const end = monotonicNow() + orderMs;
  const here = new HookedActors(runtime);
  const lists = [here.list()];
  const list = async (thread: number): Promise<unknown> =>
    lists.push(await runtime.rpc.call(thread, LIST_HOOKED, undefined));
  await within(orderMs / 2, () => Promise.allSettled(workers.inService.map(list)));

  const stop = (definition: string): Promise<unknown> =>
    Promise.allSettled([
      here.stop(definition),
      ...workers.inService.map((thread) => runtime.rpc.call(thread, STOP_HOOKED, definition)),
    ]);
  // The store's actors come first: what they are sent afterwards is stored, and so not lost.
  const unloads = subsystems.flatMap((subsystem) => subsystem.unloadHooked?.bind(subsystem) ?? []);
  const stops = stopOrder(lists).map((definition) => () => stop(definition));
  const steps = [...unloads, ...stops];
  const begun: Promise<unknown>[] = [];
  for (const step of steps) {
    const done = step();
    begun.push(done);
    const stepMs = (end - monotonicNow()) * STEP_SHARE;
    await within(stepMs, (over) => done.then(() => drain(state, over)));
  }
  await Promise.all(begun);
  if (steps.length > 0) await drain(state, signal);
}

function nameUnfinished(
  { runtime, workers, subsystems }: SystemState,
  timeoutMs: number,
): string[] {
  const locators = workers.supervisor.announcements().map(({ locator }) => locator);
  const here = Array.from(runtime.roots, (root) => root.address);
  const kept = subsystems.flatMap((subsystem) => subsystem.unfinished?.() ?? []);
  const unfinished = [...new Set([...here, ...locators.map(({ address }) => address), ...kept])];
  const running = workers.started.flatMap((thread) => {
    const [id] = runningOf(runtime.port.sharedMemory, thread);
    return id === 0 ? [] : [locators.find((locator) => locator.id === id)?.address ?? `#${id}`];
  });
  runtime.env.hooks.logger.warn(
    { timeoutMs, count: unfinished.length, unfinished: unfinished.slice(0, 100), running },
    'Shutdown reached its deadline, and ended the actors that were left',
  );
  return unfinished;
}

/** Whether `work` finished in time. Its signal is aborted either way. */
async function within(
  ms: number,
  work: (signal: AbortSignal) => Promise<unknown>,
): Promise<boolean> {
  const over = new AbortController();
  const { signal } = over;
  const late = sleep(Math.max(0, Math.min(ms, MAX_DELAY_MS)), signal).then(() => false);
  try {
    return await Promise.race([work(signal).then(() => true), late]);
  } finally {
    over.abort();
  }
}
