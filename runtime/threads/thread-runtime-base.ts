import type { Bulletin } from '../../transports/threads/broadcast.ts';
import type { Port } from '../../transports/threads/port.ts';
import type { Stage } from '../actor/environment.ts';
import type { Route } from '../actor/route.ts';
import type { Values } from '../messaging/serializer.ts';
import type { Home, Notice } from './announcements.ts';
import type { Pump } from './poller.ts';
import type { Services } from './rpc.ts';
import type { Peers } from './thread-channels.ts';

/**
 * The parts of a site that move bytes and calls between threads. Each part built on them names the
 * others that it needs: routes, then the directory, residents, births and the spawner.
 */
export interface SiteBase {
  readonly home: Home;
  readonly thread: number;
  readonly stage: Stage;
  /** The actors on this thread that have no parent. */
  readonly roots: Set<Route>;
  readonly port: Port;
  readonly bulletin: Bulletin<Notice>;
  readonly values: Values;
  readonly peers: Peers;
  readonly pump: Pump;
  readonly services: Services;
}
