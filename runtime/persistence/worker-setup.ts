import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { PersistenceClient } from './client.ts';
import { ActivationHost } from './host/activation-host.ts';
import { reachCoordinator, serveHost } from './worker-rpc.ts';

/** Lets a worker send to recoverable actors, and run them. */
export function attach(runtime: ThreadRuntime, { isClustered }: { isClustered: boolean }): void {
  serveHost(
    runtime,
    new ActivationHost(new PersistenceClient(runtime, reachCoordinator(runtime), isClustered)),
  );
}
