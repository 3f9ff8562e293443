import type { Broadcast } from '../../transports/threads/broadcast.ts';
import type { Port } from '../../transports/threads/port.ts';
import type { ActorEnvironment } from '../actor/environment.ts';
import type { Route } from '../actor/route.ts';
import type { Serializer } from '../messaging/serializer.ts';
import type { Announcement, SystemAddress } from './announcements.ts';
import type { Poller } from './poller.ts';
import type { ThreadRpc } from './rpc.ts';
import type { ThreadChannels } from './thread-channels.ts';

/**
 * The parts of a thread runtime that move bytes and calls between threads. Each part built on them names the
 * others that it needs: routes, then the directory, residents, births and the spawner.
 */
export interface ThreadRuntimeBase {
  readonly home: SystemAddress;
  readonly thread: number;
  readonly env: ActorEnvironment;
  /** The actors on this thread that have no parent. */
  readonly roots: Set<Route>;
  readonly port: Port;
  readonly broadcast: Broadcast<Announcement>;
  readonly serializer: Serializer;
  readonly channels: ThreadChannels;
  readonly poller: Poller;
  readonly rpc: ThreadRpc;
}
