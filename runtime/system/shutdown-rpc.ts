import { yieldToLoop } from '../../mailboxes/timers.ts';
import type { Route } from '../actor/route.ts';
import { CellSource } from '../telemetry/cell-source.ts';
import { ThreadMonitor } from '../telemetry/thread-monitor.ts';
import { CrossThreadRoute } from '../threads/cross-thread-route.ts';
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
/** Answered by any thread that is not blocked. */
export const PING = service<undefined>('ping');
/** Ends every ordinary actor where it stands, and makes dead letters of the mail that is left. */
export const KILL_ALL = service<undefined>('kill-all');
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
  rpc.provide(PING, () => {});
  rpc.provide(KILL_ALL, () => {
    killAll(runtime);
    reportWaitingMail(runtime);
  });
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

/** Goes past the roots, since a child's parent may be on a thread that is blocked. */
export function killAll(runtime: ThreadRuntime): void {
  const { env, roots } = runtime;
  env.draining = env.stopping = true;
  const actors = [...roots, ...new CellSource(runtime).members()];
  for (const actor of actors) actor.command({ type: 'kill' });
}

/** Makes dead letters of this thread's messages that wait for room. */
export function reportWaitingMail({ env }: ThreadRuntime): void {
  for (const ask of env.askTimeouts.pending()) {
    const route = ask.route as Route;
    if (ask.waiter === undefined) continue;
    if (route instanceof CrossThreadRoute) {
      route.end('stopped');
      continue;
    }
    const message = route.unhold(ask.waiter.held);
    if (message === undefined) continue;
    env.deadLetter(route.address, ask.name, message.payload, undefined);
    ask.giveUp('SYSTEM_STOPPED', 'found no room before the system shut down. Await it first');
  }
}
