import { yieldToLoop } from '../../mailboxes/timers.ts';
import { ThreadMonitor } from '../telemetry/thread-monitor.ts';
import { service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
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

export function serveShutdown(runtime: ThreadRuntime): void {
  const { rpc } = runtime;
  new ThreadMonitor(runtime);
  rpc.provide(QUIET, () => quiet(runtime));
  const hooked = new HookedActors(runtime);
  rpc.provide(LIST_HOOKED, () => hooked.list());
  rpc.provide(STOP_HOOKED, (definition) => hooked.stop(definition));
  rpc.provide(STOP_ROOTS, () => stopRoots(runtime));
  rpc.provide(FLUSH, async () => {
    const streams = [process.stdout, process.stderr].filter((stream) => stream.writableLength > 0);
    await Promise.all(streams.map((stream) => new Promise((done) => stream.write('', done))));
  });
}

/** Waits for a turn of the event loop first, by when all that has arrived has been looked at. */
export async function quiet({ env, port, poller }: ThreadRuntime): Promise<number> {
  env.draining = true;
  await yieldToLoop();
  const isBusy = !env.scheduler.isIdle || env.unfinished > 0 || port.isSpilling || poller.hasMail();
  return isBusy ? -1 : env.scheduler.turns;
}

export async function stopRoots({ env, roots }: ThreadRuntime): Promise<void> {
  env.draining = true;
  await Promise.allSettled(Array.from(roots, (root) => root.halt(Infinity)));
}
