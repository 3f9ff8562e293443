import type { Site } from '../placement/site.ts';
import { Desk } from './desk.ts';
import { Host } from './host/host.ts';
import { reachLedger, serveHost } from './threads.ts';

/** Lets a worker send to recoverable actors, and run them. */
export function attach(site: Site, { isClustered }: { isClustered: boolean }): void {
  serveHost(site, new Host(new Desk(site, reachLedger(site), isClustered)));
}
