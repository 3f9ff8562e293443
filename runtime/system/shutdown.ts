import { PostlaneError } from '../../mailboxes/errors.ts';
import { monotonicNow, sleep } from '../../mailboxes/timers.ts';
import { MAX_DELAY_MS } from '../../mailboxes/validation.ts';
import { runningOf } from '../../transports/threads/shared-memory.ts';
import {
  FLUSH,
  LIST_HOOKED,
  QUIET,
  quiet,
  STOP_HOOKED,
  STOP_ROOTS,
  stopRoots,
} from './shutdown-rpc.ts';
import { HookedActors, stopOrder } from './stop-order.ts';
import type { Core, ShutdownReport } from './system-state.ts';

/** The rest of the time is for stopping, so one busy actor does not cost the others their hooks. */
const DRAIN_SHARE = 0.8;
/** Of the time for `stopped` hooks, the part by which the last has begun. Slow ones need the rest. */
const ORDER_SHARE = 0.125;
const MAX_POLL_MS = 20;
/** How long the workers get to exit, past the deadline if need be. */
const EXIT_MS = 1_000;

/** Drains, stops every actor, ends the workers, and lets go of everything. */
export async function shutDown(core: Core, timeoutMs: number): Promise<ShutdownReport> {
  const { site, workers, parts } = core;
  const { stage, services } = site;
  const deadline = monotonicNow() + timeoutMs;
  stage.refuseOutsiders();
  stage.draining = true;
  for (const part of parts) part.drain?.();
  await within(timeoutMs * DRAIN_SHARE, (signal) => drain(core, signal));
  const hooksMs = (deadline - monotonicNow()) * DRAIN_SHARE;
  await within(hooksMs, (signal) => stopHooked(core, hooksMs * ORDER_SHARE, signal));

  const stopped = await within(deadline - monotonicNow(), async (signal) => {
    // A worker that dies meanwhile is replaced, and its actors are stopped there.
    const stopOn = (thread: number): Promise<void> =>
      services.call(thread, STOP_ROOTS, undefined).catch(async () => {
        if (!signal.aborted && workers.inService.includes(thread)) await stopOn(thread);
      });
    await Promise.all([stopRoots(site), ...workers.inService.map(stopOn)]);
    await Promise.all(parts.map((part) => part.stop?.()));
    await Promise.allSettled(
      workers.listening.map((thread) => services.call(thread, FLUSH, undefined)),
    );
  });
  const unfinished = stopped ? [] : nameUnfinished(core, timeoutMs);
  await tearDown(core, deadline);
  return { unfinished };
}

/** Ends the workers and actors where they stand, and lets go of everything. */
export async function tearDown(core: Core, deadline = 0): Promise<void> {
  const { site, workers } = core;
  const { stage } = site;
  const exited = workers.end();
  for (const root of [...site.roots]) root.command({ type: 'kill' });
  site.pump.poll();
  await within(EXIT_MS, () => exited);
  const closed = await Promise.allSettled([closeParts(core, deadline)]);
  stage.door.shut();
  for (const { spawner } of site.births.starting.values()) spawner.reject(systemStopped('spawn'));
  for (const ask of stage.deadlines.pending()) {
    ask.giveUp(
      'SYSTEM_STOPPED',
      'was not answered before the system shut down. Await it before shutdown',
    );
  }
  for (const route of [...site.directory.watched]) route.end('stopped');
  site.pump.stop();
  site.bulletin.close();
  core.reporter.close();
  if (closed[0].status === 'rejected') throw closed[0].reason;
}

export function systemStopped(what: string): PostlaneError {
  return new PostlaneError(
    'SYSTEM_STOPPED',
    `${what}: the system is shutting down or has shut down. Create a new one.`,
  );
}

/** Closes every part, last first, and then throws the first failure. */
async function closeParts({ parts }: Core, deadline: number): Promise<void> {
  const failures: unknown[] = [];
  for (const part of parts.toReversed()) {
    const leftMs = Math.max(0, deadline - monotonicNow());
    await part.close(leftMs).catch((error) => failures.push(error));
  }
  if (failures.length > 0) throw failures[0];
}

/** Resolves when every thread has been idle, with no turn taken, through two rounds of asking. */
async function drain({ site, workers, parts }: Core, signal: AbortSignal): Promise<void> {
  let previous = '';
  for (let round = 0; !signal.aborted; round++) {
    const ask = (thread: number): Promise<number> =>
      site.services.call(thread, QUIET, undefined).catch(() => -1);
    const turns = [...(await Promise.all(workers.inService.map(ask))), await quiet(site)];
    const isIdle = !turns.includes(-1) && parts.every((part) => part.isIdle?.() ?? true);
    if (isIdle && turns.join() === previous) return;
    previous = isIdle ? turns.join() : '';
    if (!isIdle) await sleep(Math.min(round, MAX_POLL_MS));
  }
}

/**
 * Stops the actors that have a `stopped` hook, a definition at a time, and lets the others handle
 * what those send. A step holds up the next for at most half of what is left of `orderMs`.
 */
async function stopHooked(core: Core, orderMs: number, signal: AbortSignal): Promise<void> {
  const { site, workers, parts } = core;
  const end = monotonicNow() + orderMs;
  const here = new HookedActors(site);
  const lists = [here.list()];
  const list = async (thread: number): Promise<unknown> =>
    lists.push(await site.services.call(thread, LIST_HOOKED, undefined));
  await within(orderMs / 2, () => Promise.allSettled(workers.inService.map(list)));

  const stop = (definition: string): Promise<unknown> =>
    Promise.allSettled([
      here.stop(definition),
      ...workers.inService.map((thread) => site.services.call(thread, STOP_HOOKED, definition)),
    ]);
  // The store's actors come first: what they are sent afterwards is stored, and so not lost.
  const unloads = parts.flatMap((part) => part.unloadHooked?.bind(part) ?? []);
  const stops = stopOrder(lists).map((definition) => () => stop(definition));
  const steps = [...unloads, ...stops];
  const begun: Promise<unknown>[] = [];
  for (const step of steps) {
    const done = step();
    begun.push(done);
    await within((end - monotonicNow()) / 2, (over) => done.then(() => drain(core, over)));
  }
  await Promise.all(begun);
  if (steps.length > 0) await drain(core, signal);
}

function nameUnfinished({ site, workers, parts }: Core, timeoutMs: number): string[] {
  const locators = workers.keeper.births().map(({ locator }) => locator);
  const here = Array.from(site.roots, (root) => root.address);
  const kept = parts.flatMap((part) => part.unfinished?.() ?? []);
  const unfinished = [...new Set([...here, ...locators.map(({ address }) => address), ...kept])];
  const running = workers.started.flatMap((thread) => {
    const [id] = runningOf(site.port.fabric, thread);
    return id === 0 ? [] : [locators.find((locator) => locator.id === id)?.address ?? `#${id}`];
  });
  site.stage.world.logger.warn(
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
