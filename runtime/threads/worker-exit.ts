import { InboxRoute } from './inbox-route.ts';
import { service } from './rpc.ts';
import { workerDied } from './thread-channels.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

/** What the main thread tells every other when a worker has exited. */
export interface WorkerExit {
  readonly thread: number;
  /** That of its successor. */
  readonly generation: number;
  readonly error: unknown;
  /** For each of its actors whose mailbox outlived it, how far the receiver's mail had been read. */
  readonly heads: Map<number, number>;
}

export const WORKER_EXITED = service<WorkerExit>('died');

/** Has a thread fail the calls, and free the credit, that were lost with a worker. */
export function handleWorkerExits(runtime: ThreadRuntime): void {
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
  rpc.provide(WORKER_EXITED, (exit) => onWorkerExit(runtime, exit));
}

/** Call after every record that the dead thread wrote to this one has been read. */
export function onWorkerExit({ channels, kinds }: ThreadRuntime, exit: WorkerExit): void {
  channels.learn(exit.thread, exit.generation, exit.error);
  for (const kind of kinds.values()) kind.onWorkerExit?.(exit);
}
