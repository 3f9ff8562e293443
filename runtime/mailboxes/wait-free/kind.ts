import { headOf, repairProducer } from '../../../mailboxes/wait-free/open.ts';
import type { Cell } from '../../actor/cell.ts';
import type { Locator, Route } from '../../actor/route.ts';
import type { Ask } from '../../messaging/ask.ts';
import type { SpawnAnnouncement, ThreadLocator } from '../../threads/announcements.ts';
import type { CreateCell, MailboxKind, SalvagedMailbox } from '../../threads/mailbox-kind.ts';
import type { SpawnRequest } from '../../threads/spawner.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import type { ThreadRuntime } from '../../threads/thread-runtime.ts';
import type { WorkerExit } from '../../threads/worker-exit.ts';
import type { Recipient } from '../mailbox.ts';
import { type WaitFreeSpec, waitFree } from '../specs.ts';
import { closedOf, createSharedMailbox, type SharedMailbox } from './format.ts';
import { GcPressure } from './gc-pressure.ts';
import { WaitFreeMailbox } from './mailbox.ts';
import { WaitFreeRoute } from './route.ts';

const memoryOf = ({ shared }: SpawnAnnouncement): SharedMailbox => shared as SharedMailbox;

/** `waitFree()`: a queue in memory that all threads share, which outlives the actor's worker. */
export class WaitFreeKind implements MailboxKind {
  readonly name = 'waitFree';
  readonly confirmsSends = false;
  readonly spansNodes = false;
  readonly parse = waitFree;
  private readonly runtime: ThreadRuntime;
  /** The memory of every live mailbox of this kind in the system, by actor. */
  private readonly mailboxes = new Map<number, SharedMailbox>();
  private readonly gcPressure = new GcPressure();

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
  }

  spawn(request: SpawnRequest): Route {
    const { spawner, port } = this.runtime;
    const shared = createSharedMailbox(request.mailbox as WaitFreeSpec, port.sharedMemory.threads);
    return spawner.announce(request, { kind: this.name, capacity: 0, shared });
  }

  resolve(locator: Locator): Route {
    return this.runtime.resolver.resolveById(locator, this.connect);
  }

  open(spawned: SpawnAnnouncement, createCell: CreateCell): Cell {
    const mailbox = new WaitFreeMailbox(this.runtime, spawned.locator.id, memoryOf(spawned));
    const cell = createCell(this.resolve(spawned.locator), mailbox);
    mailbox.onMail = () => cell.wake();
    return cell;
  }

  onSpawn(spawned: SpawnAnnouncement): boolean {
    if (this.mailboxes.has(spawned.locator.id)) return false;
    this.mailboxes.set(spawned.locator.id, memoryOf(spawned));
    return true;
  }

  onEnd(id: number): void {
    const shared = this.mailboxes.get(id);
    this.mailboxes.delete(id);
    if (shared) this.gcPressure.dropped(shared);
  }

  repairSender(thread: number): void {
    for (const { queue } of this.mailboxes.values()) repairProducer(queue, thread);
  }

  salvage(spawned: SpawnAnnouncement, deadLetters: Recipient): SalvagedMailbox {
    const shared = memoryOf(spawned);
    const wasClosed = Atomics.load(closedOf(shared), 0) !== 0;
    const mailbox = new WaitFreeMailbox(this.runtime, spawned.locator.id, shared);
    mailbox.recover(deadLetters);
    return {
      wasClosed,
      headOf: (sender) => headOf(shared.queue, sender),
      close: () => mailbox.close(deadLetters),
    };
  }

  onWorkerExit({ thread, error, heads }: WorkerExit): void {
    const { channels, resolver } = this.runtime;
    const asks = new Map<Route, Ask[]>();
    for (const ask of channels.asks.all()) {
      const { route } = ask;
      if (!(route instanceof WaitFreeRoute) || route.thread !== thread) continue;
      // An actor that had stopped can still have owed replies that it deferred.
      if (!heads.has(route.id) && !this.mailboxes.has(route.id)) {
        ask.reject(workerDied(route.describe(ask.name), thread, error));
      } else if (!asks.get(route)?.push(ask)) asks.set(route, [ask]);
    }
    for (const [id, head] of heads) {
      const route = resolver.routes.get(id);
      if (route instanceof WaitFreeRoute) route.survive(head, asks.get(route) ?? [], error);
    }
  }

  private readonly connect = (locator: ThreadLocator): Route | undefined => {
    const shared = this.mailboxes.get(locator.id);
    return shared && new WaitFreeRoute(this.runtime, locator, shared);
  };
}
