import type { Route } from '../actor/route.ts';
import { WaitFreeRoute } from '../mailboxes/wait-free/route.ts';
import type { Ask } from '../messaging/ask.ts';
import { InboxRoute } from './inbox-route.ts';
import type { DirectoryRuntime } from './ref-resolver.ts';
import { service } from './rpc.ts';
import { workerDied } from './thread-channels.ts';

/** What the main thread tells every other when a worker has exited. */
export interface WorkerExit {
  readonly thread: number;
  /** That of its successor. */
  readonly generation: number;
  readonly error: unknown;
  /** For each `waitFree` actor it had, how far the addressee's lane had been read. */
  readonly heads: Map<number, number>;
}

export const WORKER_EXITED = service<WorkerExit>('died');

/** Sets a thread up to put its own affairs in order after another's death. */
export function handleWorkerExits(runtime: DirectoryRuntime): void {
  const { channels, resolver, broadcast, rpc } = runtime;
  // What went through the dead thread's inbox is lost, up to the moment this thread learns of it.
  channels.onDeath.push(({ thread, creditListeners, causeOfDeath }) => {
    broadcast.catchUp();
    for (const ask of channels.asks.all()) {
      if (ask.route instanceof InboxRoute && ask.route.thread === thread) {
        ask.reject(workerDied(ask.route.describe(ask.name), thread, causeOfDeath));
      }
    }
    for (const listener of creditListeners.values()) listener.resetCredit();
    creditListeners.clear();
    for (const route of resolver.watched) if (route.thread === thread) route.rewatch();
  });
  rpc.provide(WORKER_EXITED, (death) => onWorkerExit(runtime, death));
}

/** Call after every record that the dead thread wrote to this one has been read. */
export function onWorkerExit(
  { channels, resolver }: DirectoryRuntime,
  { thread, generation, error, heads }: WorkerExit,
): void {
  channels.learn(thread, generation, error);
  const asks = new Map<Route, Ask[]>();
  for (const ask of channels.asks.all()) {
    const { route } = ask;
    if (!(route instanceof WaitFreeRoute) || route.thread !== thread) continue;
    // An actor that had stopped can still have owed replies that it deferred.
    if (!heads.has(route.id) && !resolver.sharedMailboxes.has(route.id)) {
      ask.reject(workerDied(route.describe(ask.name), thread, error));
    } else if (!asks.get(route)?.push(ask)) asks.set(route, [ask]);
  }
  for (const [id, head] of heads) {
    const route = resolver.routes.get(id);
    if (route instanceof WaitFreeRoute) route.survive(head, asks.get(route) ?? [], error);
  }
}
