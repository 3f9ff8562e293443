import { headOf, repairProducer } from '../../mailboxes/wait-free/open.ts';
import { RestartBudget } from '../actor/restart-budget.ts';
import { ORPHAN_STOP_MS } from '../actor/supervision.ts';
import type { Recipient } from '../mailboxes/mailbox.ts';
import { closedOf } from '../mailboxes/wait-free/format.ts';
import { WaitFreeMailbox } from '../mailboxes/wait-free/mailbox.ts';
import { quote } from '../messaging/quote.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { Birth } from './announcements.ts';
import { GENERATIONS } from './inbox-format.ts';
import { workerDied } from './thread-channels.ts';
import type { Site } from './thread-runtime.ts';
import { DIED, mourn } from './worker-exit.ts';

interface Ward {
  birth: Birth;
  readonly restarts: RestartBudget;
}

/** On the main thread: remembers every announced actor, and repairs what a dead worker left. */
export class Keeper {
  private readonly site: Site;
  private readonly wards = new Map<number, Ward>();

  constructor(site: Site, onPlaced: (thread: number) => void) {
    this.site = site;
    site.births.listeners.push((notice) => {
      if (notice.type === 'gone') this.wards.delete(notice.id);
      else {
        const { birth } = notice;
        this.wards.set(birth.locator.id, { birth, restarts: new RestartBudget() });
        if (birth.locator.thread !== 0) onPlaced(birth.locator.thread);
      }
    });
  }

  births(): Birth[] {
    this.site.bulletin.catchUp();
    return Array.from(this.wards.values(), ({ birth }) => birth);
  }

  /**
   * Call once the worker has exited, never before: until then it can still write.
   * `listening` are the other workers that have begun to read their inboxes.
   */
  repair(thread: number, error: unknown, listening: readonly number[]): void {
    const { site } = this;
    // Its last replies count, so they are read before its asks are given up.
    site.port.inbox.drainDead(site.dispatch, thread);
    const births = this.births();
    for (const { shared } of births) if (shared) repairProducer(shared.queue, thread);

    const residents = births.filter(({ locator }) => locator.thread === thread);
    for (const birth of residents) this.decideFate(birth, error);
    const generation = (site.peers.currentGenerations()[thread] + 1) % GENERATIONS;
    const deathFor = (addressee: number) => ({
      thread,
      generation,
      error: addressee === 0 ? error : site.values.portable(error),
      heads: headsFor(residents, addressee),
    });
    mourn(site, deathFor(0));
    for (const other of listening) site.services.notify(other, DIED, deathFor(other));

    for (const [id, start] of site.births.starting) {
      if (start.thread !== thread) continue;
      site.births.starting.delete(id);
      start.spawner.reject(workerDied(`The start of ${quote(start.address)}`, thread, error));
    }
    for (const birth of births) this.tellFamily(birth, thread, error);
    site.port.wakeAllAfter(thread);
  }

  private tellFamily({ locator, parent }: Birth, dead: number, error: unknown): void {
    const { directory } = this.site;
    if (parent === undefined || !this.wards.has(locator.id)) return;
    if (parent.thread === dead) {
      // Its parent restarts with fresh state, or not at all, so nobody else would stop it.
      directory
        .resolve(locator)
        .halt(ORPHAN_STOP_MS)
        .catch(() => {});
    } else if (locator.thread === dead) {
      const child = directory.resolve(locator).ref;
      directory.resolve(parent.locator).command({ type: 'child-restarted', child, error });
    }
  }

  private decideFate(birth: Birth, error: unknown): void {
    const { site } = this;
    const { id, address, thread } = birth.locator;
    const ward = this.wards.get(id) as Ward;
    // It was stopping, and its senders have been told so.
    const wasClosed = birth.shared && Atomics.load(closedOf(birth.shared), 0) !== 0;
    const mailbox = birth.shared && new WaitFreeMailbox(site, id, birth.shared);
    const undertaker: Recipient = {
      handle: (name, payload) => site.stage.bury(address, name, payload, undefined, 'worker-died'),
      obey() {},
    };
    const bury = (reason: EndReason): void => {
      mailbox?.close(undertaker);
      site.bulletin.post({ type: 'gone', id, address, reason, withWorker: true });
    };
    mailbox?.recover(undertaker);

    const restartAfterMs = ward.restarts.spend(birth.limits, site.stage.clock.now());
    if (site.births.starting.has(id)) bury('failed');
    else if (birth.parent?.thread === thread || wasClosed) bury('stopped');
    else if (restartAfterMs === undefined) {
      site.stage.world.report({ type: 'actor-failed', address, error });
      bury('failed');
    } else {
      ward.birth = { ...birth, restartAfterMs };
      site.stage.world.report({ type: 'restart', address, error });
    }
  }
}

function headsFor(births: readonly Birth[], addressee: number): Map<number, number> {
  const heads = new Map<number, number>();
  for (const { locator, shared } of births) {
    if (shared) heads.set(locator.id, headOf(shared.queue, addressee));
  }
  return heads;
}
