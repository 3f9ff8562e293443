import type { Route } from '../actor/route.ts';
import { WaitFreeRoute } from '../mailboxes/wait-free/route.ts';
import type { Ask } from '../messaging/ask.ts';
import { ThreadRoute } from './inbox-route.ts';
import type { DirectorySite } from './ref-resolver.ts';
import { service } from './rpc.ts';
import { workerDied } from './thread-channels.ts';

/** What the main thread tells every other when a worker has exited. */
export interface Death {
  readonly thread: number;
  /** That of its successor. */
  readonly generation: number;
  readonly error: unknown;
  /** For each `waitFree` actor it had, how far the addressee's lane had been read. */
  readonly heads: Map<number, number>;
}

export const DIED = service<Death>('died');

/** Sets a thread up to put its own affairs in order after another's death. */
export function handleDeaths(site: DirectorySite): void {
  const { peers, directory, bulletin, services } = site;
  // What went through the dead thread's inbox is lost, up to the moment this thread learns of it.
  peers.onDeath.push(({ thread, debtors, causeOfDeath }) => {
    bulletin.catchUp();
    for (const ask of peers.asks.all()) {
      if (ask.route instanceof ThreadRoute && ask.route.thread === thread) {
        ask.reject(workerDied(ask.route.describe(ask.name), thread, causeOfDeath));
      }
    }
    for (const debtor of debtors.values()) debtor.forgive();
    debtors.clear();
    for (const route of directory.watched) if (route.thread === thread) route.rewatch();
  });
  services.provide(DIED, (death) => mourn(site, death));
}

/** Call after every record that the dead thread wrote to this one has been read. */
export function mourn(
  { peers, directory }: DirectorySite,
  { thread, generation, error, heads }: Death,
): void {
  peers.learn(thread, generation, error);
  const asks = new Map<Route, Ask[]>();
  for (const ask of peers.asks.all()) {
    const { route } = ask;
    if (!(route instanceof WaitFreeRoute) || route.thread !== thread) continue;
    // An actor that had stopped can still have owed replies that it deferred.
    if (!heads.has(route.id) && !directory.sharedMailboxes.has(route.id)) {
      ask.reject(workerDied(route.describe(ask.name), thread, error));
    } else if (!asks.get(route)?.push(ask)) asks.set(route, [ask]);
  }
  for (const [id, head] of heads) {
    const route = directory.routes.get(id);
    if (route instanceof WaitFreeRoute) route.survive(head, asks.get(route) ?? [], error);
  }
}
