import type { Site } from '../threads/thread-runtime.ts';
import { Desk } from './client.ts';
import { Host } from './host/activation-host.ts';
import { reachLedger, serveHost } from './worker-rpc.ts';

/** Lets a worker send to recoverable actors, and run them. */
export function attach(site: Site, { isClustered }: { isClustered: boolean }): void {
  serveHost(site, new Host(new Desk(site, reachLedger(site), isClustered)));
}
