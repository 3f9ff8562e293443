import type { Logger } from 'pino';
import { markInstances } from '../../mailboxes/package-copies.ts';
import * as is from '../../mailboxes/validation.ts';
import type { Broadcast } from '../../transports/threads/broadcast.ts';
import { Port } from '../../transports/threads/port.ts';
import { runningOf, type SharedMemory } from '../../transports/threads/shared-memory.ts';
import { ActorEnvironment } from '../actor/environment.ts';
import type { SystemEvent } from '../actor/events.ts';
import type { Route } from '../actor/route.ts';
import type { Scheduler } from '../actor/scheduler.ts';
import type { Clock } from '../messaging/clock.ts';
import { Serializer } from '../messaging/serializer.ts';
import { ActorRegistry } from './actor-registry.ts';
import { ActorStarter } from './actor-starter.ts';
import type { Announcement, SpawnAnnouncement, SystemAddress } from './announcements.ts';
import { DeadlockDetector } from './deadlock-detector.ts';
import { InboxReader } from './inbox-reader.ts';
import { MailInTransit } from './mail-in-transit.ts';
import type { MailboxKind, OtherNodes } from './mailbox-kind.ts';
import { Poller } from './poller.ts';
import { RefResolver } from './ref-resolver.ts';
import { ThreadRpc } from './rpc.ts';
import { Spawner } from './spawner.ts';
import { ThreadChannels } from './thread-channels.ts';
import { handleWorkerExits } from './worker-exit.ts';

/** What all threads of a system have in common. Plain data. */
export interface SharedConfig {
  readonly home: SystemAddress;
  readonly sharedMemory: SharedMemory;
  readonly spawnerWords: Int32Array;
  readonly copyMessages: boolean;
}

/** What differs between the main thread and a worker. */
export interface RuntimeOptions {
  readonly thread: number;
  readonly generations: readonly number[];
  readonly broadcast: Broadcast<Announcement>;
  /** Called only when there is something to log. */
  logger(): Logger;
  readonly clock: Clock;
  readonly scheduler?: Scheduler;
  report(event: SystemEvent): void;
}

export const broadcastName = ({ home }: SharedConfig): string => `postlane:${home.system}`;

/** The parts of the runtime on one thread, wired together, and its table of mailbox kinds. */
export class ThreadRuntime {
  readonly home: SystemAddress;
  readonly thread: number;
  readonly env: ActorEnvironment;
  /** The actors on this thread that have no parent. */
  readonly roots = new Set<Route>();
  /** By name. */
  readonly kinds = new Map<string, MailboxKind>();
  /** Set if the system is a node. */
  otherNodes: OtherNodes | undefined = undefined;
  readonly port: Port;
  readonly broadcast: Broadcast<Announcement>;
  readonly resolver: RefResolver;
  readonly serializer: Serializer;
  /** For values that go into a store. A node replaces it, before a store opens. */
  storeSerializer: Serializer;
  readonly channels: ThreadChannels;
  readonly inboxReader: InboxReader;
  readonly poller: Poller;
  readonly rpc: ThreadRpc;
  readonly inTransit: MailInTransit;
  readonly registry: ActorRegistry;
  readonly spawner: Spawner;
  readonly starter: ActorStarter;
  readonly deadlocks: DeadlockDetector;

  constructor(
    config: SharedConfig,
    { thread, generations, broadcast, logger, clock, scheduler, report }: RuntimeOptions,
  ) {
    this.home = config.home;
    this.thread = thread;
    this.env = new ActorEnvironment({
      get logger() {
        return logger();
      },
      clock,
      scheduler,
      report,
      copyMessages: config.copyMessages,
      running: runningOf(config.sharedMemory, thread),
      copy: (value, root) => this.serializer.copy(value, root),
      spawnChild: (parent, definition, options) =>
        this.spawner.spawnChild(parent, definition, options).ref,
      mailInTransit: (watcher, ended) => this.inTransit.toWatcher(watcher, ended),
      publish: (cell, capacity) => this.registry.publish(cell, capacity),
    });
    this.port = new Port(config.sharedMemory, thread);
    this.broadcast = broadcast;
    this.resolver = new RefResolver(this);
    this.serializer = this.storeSerializer = new Serializer(this.resolver);
    this.channels = new ThreadChannels(this.port, this.serializer, generations);
    this.inboxReader = new InboxReader(this);
    this.poller = new Poller(this.port, this.env.scheduler, this.inboxReader, this.serializer);
    this.rpc = new ThreadRpc(this.channels, logger);
    this.inTransit = new MailInTransit(this);
    this.registry = new ActorRegistry(this);
    this.spawner = new Spawner(this, config.spawnerWords);
    this.starter = new ActorStarter(this);
    this.deadlocks = new DeadlockDetector(this);
    handleWorkerExits(this);
  }

  addKind(kind: MailboxKind): void {
    this.kinds.set(kind.name, kind);
  }

  /** Throws `BAD_OPTION` if there is none: the name comes from a user or another node. */
  kindNamed(name: string): MailboxKind {
    const { kinds } = this;
    if (!kinds.has(name))
      is.checkValue('spawn', 'the kind of mailbox', name, is.oneOf(...kinds.keys()));
    return kinds.get(name) as MailboxKind;
  }

  kindOf({ front, locator }: SpawnAnnouncement): MailboxKind {
    return this.kindNamed((front ?? locator).kind);
  }
}
markInstances(ThreadRuntime);
