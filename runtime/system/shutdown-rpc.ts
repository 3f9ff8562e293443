import { yieldToLoop } from '../../mailboxes/timers.ts';
import { Observer } from '../telemetry/thread-monitor.ts';
import { service } from '../threads/rpc.ts';
import type { Site } from '../threads/thread-runtime.ts';
import { type FirstActors, HookedActors } from './stop-order.ts';

// What the main thread asks of every thread, itself included.
/** Stops timers. Gives the turns taken so far, or -1 while there is work in hand. */
export const QUIET = service<undefined, number>('quiet');
export const LIST_HOOKED = service<undefined, FirstActors>('list-hooked');
/** Stops the listed actors of one definition. */
export const STOP_HOOKED = service<string>('stop-hooked');
/** Stops the actors that have no parent, and so all. */
export const STOP_ROOTS = service<undefined>('stop-roots');
/** Resolves once what the thread has written to standard output and error has been passed on. */
export const FLUSH = service<undefined>('flush');

export function serveDuties(site: Site): void {
  const { services } = site;
  new Observer(site);
  services.provide(QUIET, () => quiet(site));
  const hooked = new HookedActors(site);
  services.provide(LIST_HOOKED, () => hooked.list());
  services.provide(STOP_HOOKED, (definition) => hooked.stop(definition));
  services.provide(STOP_ROOTS, () => stopRoots(site));
  services.provide(FLUSH, async () => {
    const streams = [process.stdout, process.stderr].filter((stream) => stream.writableLength > 0);
    await Promise.all(streams.map((stream) => new Promise((done) => stream.write('', done))));
  });
}

/** Waits for a turn of the event loop first, by when all that has arrived has been looked at. */
export async function quiet({ stage, port, pump }: Site): Promise<number> {
  stage.draining = true;
  await yieldToLoop();
  const isBusy =
    !stage.scheduler.isIdle || stage.unfinished > 0 || port.isSpilling || pump.hasMail();
  return isBusy ? -1 : stage.scheduler.turns;
}

export async function stopRoots({ stage, roots }: Site): Promise<void> {
  stage.draining = true;
  await Promise.allSettled(Array.from(roots, (root) => root.halt(Infinity)));
}
