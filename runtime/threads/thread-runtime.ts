import type { Logger } from 'pino';
import { markInstances } from '../../mailboxes/copies.ts';
import type { Bulletin } from '../../transports/threads/broadcast.ts';
import { Port } from '../../transports/threads/port.ts';
import { type Fabric, runningOf } from '../../transports/threads/shared-memory.ts';
import type { Cell } from '../actor/cell.ts';
import { Stage } from '../actor/environment.ts';
import type { SystemEvent } from '../actor/events.ts';
import type { Route } from '../actor/route.ts';
import type { Scheduler } from '../actor/scheduler.ts';
import type { Clock } from '../messaging/clock.ts';
import { Values } from '../messaging/serializer.ts';
import { Residents } from './actor-registry.ts';
import { Births } from './actor-starter.ts';
import type { Home, Notice } from './announcements.ts';
import { Dispatch } from './inbox-reader.ts';
import { Pump } from './poller.ts';
import { Directory } from './ref-resolver.ts';
import { Services } from './rpc.ts';
import { Spawner } from './spawner.ts';
import { Peers } from './thread-channels.ts';
import { handleDeaths } from './worker-exit.ts';

/** What all threads of a system have in common. Plain data. */
export interface Charter {
  readonly home: Home;
  readonly fabric: Fabric;
  readonly spawnerWords: Int32Array;
  readonly copyMessages: boolean;
}

/** What differs between the main thread and a worker. */
export interface SiteOptions {
  readonly thread: number;
  readonly generations: readonly number[];
  readonly bulletin: Bulletin<Notice>;
  /** Called only when there is something to log. */
  logger(): Logger;
  readonly clock: Clock;
  readonly scheduler?: Scheduler;
  report(event: SystemEvent): void;
}

export const bulletinName = ({ home }: Charter): string => `postlane:${home.system}`;

/** The parts of the runtime on one thread, wired together. It does nothing itself. */
export class Site {
  readonly home: Home;
  readonly thread: number;
  readonly stage: Stage;
  readonly roots = new Set<Route>();
  readonly port: Port;
  readonly bulletin: Bulletin<Notice>;
  readonly directory: Directory;
  readonly values: Values;
  /** For values that go into a store. A node replaces it, before a store opens. */
  keptValues: Values;
  readonly peers: Peers;
  readonly dispatch: Dispatch;
  readonly pump: Pump;
  readonly services: Services;
  readonly residents: Residents;
  readonly spawner: Spawner;
  readonly births: Births;

  constructor(
    charter: Charter,
    { thread, generations, bulletin, logger, clock, scheduler, report }: SiteOptions,
  ) {
    this.home = charter.home;
    this.thread = thread;
    this.stage = new Stage({
      get logger() {
        return logger();
      },
      clock,
      scheduler,
      report,
      copyMessages: charter.copyMessages,
      running: runningOf(charter.fabric, thread),
      copy: (value, root) => this.values.copy(value, root),
      spawnChild: (parent, definition, options) =>
        this.spawner.spawnChild(parent as Cell, definition, options).ref,
      publish: (cell, capacity) => this.residents.publish(cell as Cell, capacity),
    });
    this.port = new Port(charter.fabric, thread);
    this.bulletin = bulletin;
    this.directory = new Directory(this);
    this.values = this.keptValues = new Values(this.directory);
    this.peers = new Peers(this.port, this.values, generations);
    this.dispatch = new Dispatch(this);
    this.pump = new Pump(this.port, this.stage.scheduler, this.dispatch, this.values);
    this.services = new Services(this.peers, logger);
    this.residents = new Residents(this);
    this.spawner = new Spawner(this, charter.spawnerWords);
    this.births = new Births(this);
    handleDeaths(this);
  }
}
markInstances(Site);
