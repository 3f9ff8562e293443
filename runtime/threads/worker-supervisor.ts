import { ORPHAN_STOP_MS } from '../actor/commands.ts';
import { RestartBudget } from '../actor/supervision.ts';
import type { Recipient } from '../mailboxes/mailbox.ts';
import { quote } from '../messaging/quote.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { SpawnAnnouncement } from './announcements.ts';
import { GENERATIONS } from './inbox-format.ts';
import type { SalvagedMailbox } from './mailbox-kind.ts';
import { workerDied } from './thread-channels.ts';
import type { ThreadRuntime } from './thread-runtime.ts';
import { onWorkerExit, WORKER_EXITED } from './worker-exit.ts';

interface PlacedActor {
  spawned: SpawnAnnouncement;
  readonly restarts: RestartBudget;
}

/** On the main thread: remembers every announced actor, and repairs what a dead worker left. */
export class WorkerSupervisor {
  private readonly runtime: ThreadRuntime;
  private readonly placed = new Map<number, PlacedActor>();

  constructor(runtime: ThreadRuntime, onPlaced: (thread: number) => void) {
    this.runtime = runtime;
    runtime.starter.listeners.push((announcement) => {
      if (announcement.type === 'gone') this.placed.delete(announcement.id);
      else {
        const { spawned } = announcement;
        this.placed.set(spawned.locator.id, { spawned, restarts: new RestartBudget() });
        if (spawned.locator.thread !== 0) onPlaced(spawned.locator.thread);
      }
    });
  }

  announcements(): SpawnAnnouncement[] {
    this.runtime.broadcast.catchUp();
    return Array.from(this.placed.values(), ({ spawned }) => spawned);
  }

  /**
   * Call once the worker has exited, never before: until then it can still write.
   * `listening` are the other workers that have begun to read their inboxes.
   */
  repair(thread: number, error: unknown, listening: readonly number[]): void {
    const { runtime } = this;
    // Its last replies count, so they are read before its asks are given up.
    runtime.port.inbox.drainDead(runtime.inboxReader, thread);
    const announcements = this.announcements();
    for (const kind of runtime.kinds.values()) kind.repairSender?.(thread);

    const salvaged = new Map<number, SalvagedMailbox>();
    for (const spawned of announcements) {
      const mailbox = spawned.locator.thread === thread && this.restartOrEnd(spawned, error);
      if (mailbox) salvaged.set(spawned.locator.id, mailbox);
    }
    const generation = (runtime.channels.currentGenerations()[thread] + 1) % GENERATIONS;
    const exitFor = (receiver: number) => ({
      thread,
      generation,
      error: receiver === 0 ? error : runtime.serializer.portable(error),
      heads: new Map(Array.from(salvaged, ([id, mailbox]) => [id, mailbox.headOf(receiver)])),
    });
    onWorkerExit(runtime, exitFor(0));
    for (const other of listening) runtime.rpc.notify(other, WORKER_EXITED, exitFor(other));

    for (const [id, start] of runtime.starter.starting) {
      if (start.thread !== thread) continue;
      runtime.starter.starting.delete(id);
      start.spawner.reject(workerDied(`The start of ${quote(start.address)}`, thread, error));
    }
    for (const spawned of announcements) this.tellRelatives(spawned, thread, error);
    runtime.port.wakeAllAfter(thread);
  }

  private tellRelatives(
    { locator, front, parent }: SpawnAnnouncement,
    dead: number,
    error: unknown,
  ): void {
    const { resolver } = this.runtime;
    if (parent === undefined || !this.placed.has(locator.id)) return;
    if (parent.thread === dead) {
      // Its parent restarts with fresh state, or not at all, so nobody else would stop it.
      resolver
        .resolve(locator)
        .halt(ORPHAN_STOP_MS)
        .catch(() => {});
    } else if (locator.thread === dead) {
      const child = resolver.resolve(front ?? locator).ref;
      resolver.resolve(parent.locator).command({ type: 'child-restarted', child, error });
    }
  }

  /** Returns the actor's mailbox, if that has outlived the worker. */
  private restartOrEnd(spawned: SpawnAnnouncement, error: unknown): SalvagedMailbox | undefined {
    const { runtime } = this;
    const { id, address, thread } = spawned.locator;
    const placedActor = this.placed.get(id) as PlacedActor;
    const deadLetters: Recipient = {
      handle: (name, payload) =>
        runtime.env.deadLetter(address, name, payload, undefined, 'worker-died'),
      runSystemMessage() {},
    };
    const mailbox = runtime.kindOf(spawned).salvage?.(spawned, deadLetters);
    const end = (reason: EndReason): void => {
      mailbox?.close();
      runtime.broadcast.post({ type: 'gone', id, address, reason, withWorker: true });
    };

    const restartAfterMs = placedActor.restarts.spend(spawned.limits, runtime.env.clock.now());
    if (runtime.starter.starting.has(id)) end('failed');
    else if (spawned.parent?.thread === thread || mailbox?.wasClosed) end('stopped');
    else if (restartAfterMs === undefined) {
      runtime.env.hooks.report({ type: 'actor-failed', address, error });
      end('failed');
    } else {
      placedActor.spawned = { ...spawned, restartAfterMs };
      runtime.env.hooks.report({ type: 'restart', address, error });
    }
    return mailbox;
  }
}
