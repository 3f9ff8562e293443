import { headOf, repairProducer } from '../../mailboxes/wait-free/open.ts';
import type { Recipient } from '../actor/mailbox.ts';
import type { EndReason } from '../actor/protocol.ts';
import { RestartBudget } from '../actor/restart-budget.ts';
import { quote } from '../actor/route.ts';
import { DIED, mourn } from './deaths.ts';
import type { Birth } from './notices.ts';
import { workerDied } from './peers.ts';
import { GENERATIONS } from './record.ts';
import type { Site } from './site.ts';
import { WaitFreeMailbox } from './wait-free-mailbox.ts';

const ORPHAN_STOP_MS = 5_000;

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
      heads: headsFor(residents, addressee),
    });
    mourn(site, deathFor(0));
    for (const other of listening) site.services.notify(other, DIED, deathFor(other));

    for (const { locator, parent } of births) {
      // Its parent restarts with fresh state, or not at all, so nobody else would stop it.
      if (parent?.thread === thread && locator.thread !== thread) {
        site.directory
          .resolve(locator)
          .halt(ORPHAN_STOP_MS)
          .catch(() => {});
      }
    }
    site.port.wakeAllAfter(thread);
  }

  private decideFate(birth: Birth, error: unknown): void {
    const { site } = this;
    const { id, address, thread } = birth.locator;
    const ward = this.wards.get(id) as Ward;
    const spawner = site.births.starting.get(id);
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
    if (birth.parent?.thread === thread) bury('stopped');
    else if (spawner) {
      site.births.starting.delete(id);
      bury('failed');
      spawner.reject(workerDied(`The start of ${quote(address)}`, thread, error));
    } else if (restartAfterMs === undefined) {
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
