import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Source } from '../../mailboxes/recoverable/postgres/connections.ts';
import type { Member, Survey } from '../../mailboxes/recoverable/postgres/membership.ts';
import { isCopying } from '../../mailboxes/recoverable/postgres/schema.ts';
import { setTimeout } from '../../mailboxes/timers.ts';
import type { Caller } from '../persistence/coordinator/output-gate.ts';
import type { OpenedStore } from '../persistence/opened-store.ts';
import { type Request, weightOf } from '../persistence/protocol.ts';
import type { Ownership, Switchboard } from '../persistence/request-router.ts';
import { attach } from '../remote/cluster-refs.ts';
import type { Node } from '../remote/node.ts';
import type { Part } from '../system/subsystem.ts';
import type { Core } from '../system/system-state.ts';
import { moduleBeside } from '../threads/workers.ts';
import { type Seat, takeSeat } from './local-member.ts';
import type { Settings } from './options.ts';
import { RetryBook } from './retry-deduplication.ts';
import type { Tenant, Tenure } from './shard-balancer.ts';
import { type Destination, Estate } from './shard-host.ts';
import { Router } from './shard-router.ts';
import { Exchange } from './shard-transport.ts';

/** Joins the cluster of a schema. Its node, if it has one, is already open. */
export async function joinCluster(
  core: Core,
  source: Source,
  settings: Settings,
): Promise<OpenedStore> {
  const node = core.neighbours as Node | undefined;
  const { name, url } = node ?? {};
  if (node && url === undefined) {
    const text =
      'createSystem: other nodes must be able to reach a node of a cluster. Give it `node.listen`; a server given there must be listening already, or come with `node.url`.';
    throw new PostlaneError('BAD_OPTION', text);
  }
  const seat = await takeSeat(source, settings, name && url ? { name, url } : undefined);
  try {
    if (await isCopying(seat.database)) {
      const text = `The ${seat.database.label} holds a copy that was not finished. Run copyToPostgres again.`;
      throw new PostlaneError('STORE_CORRUPT', text);
    }
  } catch (error) {
    await seat.store.close();
    throw error;
  }
  attach(core.site, seat.cluster);
  const module = moduleBeside(import.meta.url, '../remote/cluster-refs').href;
  core.workers.attachments.push({ module, options: seat.cluster });
  const cluster = new Cluster(core, seat, node);
  return {
    store: seat.store,
    ownership: cluster,
    start: (switchboard) => cluster.start(switchboard),
  };
}

/** Wires a node's seat, router, estate and links together, and sees them through shutdown. */
class Cluster implements Ownership, Tenant, Part {
  readonly retries = new RetryBook();
  private readonly core: Core;
  private readonly seat: Seat;
  private readonly node: Node | undefined;
  private readonly tenure: Tenure;
  private readonly router: Router;
  private readonly home: Destination;
  private exchange: Exchange | undefined;
  private switchboard!: Switchboard;
  private estate!: Estate;
  private isLeaving = false;
  private lastComplaint = '';

  constructor(core: Core, seat: Seat, node: Node | undefined) {
    this.core = core;
    this.seat = seat;
    this.node = node;
    this.tenure = seat.occupy(this);
    this.home = {
      take: (attempt) => this.estate.take(attempt),
      forget: (id) => this.retries.forget(id),
    };
    this.router = new Router({
      destinationOf: (member) => this.destinationOf(member),
      hurry: () => this.tenure.hurry(),
      giveRoomBack: (thread, { to, payload }) => {
        const port = this.switchboard.ledger.books.premises.portOf(thread);
        port.relieve(weightOf(payload));
        port.credit(to, 1);
      },
    });
  }

  start(switchboard: Switchboard): Promise<void> {
    const { core, node, router, home } = this;
    const { store, database, renewal } = this.seat;
    const { logger, report } = core.site.stage.world;
    const hurry = (): void => this.tenure.hurry();
    this.switchboard = switchboard;
    this.estate = new Estate(store, switchboard, this.retries, hurry);
    this.exchange =
      node &&
      new Exchange(node, core.site.values, {
        home,
        hurry,
        broken: (destination) => router.broken(destination),
        unheard: ({ to, name }, error) =>
          report({ type: 'error', address: to.address, name, error }),
      });
    database.onOutage = (err) => {
      if (err) logger.warn({ err }, 'The database cannot be reached. Calls wait for it');
      else logger.warn('The database answers again');
    };
    let lastError = '';
    renewal.onError = (err) => {
      const text = 'The thread that renews leases has failed, so the main thread renews them';
      if (String(err) !== lastError) logger.error({ err }, text);
      lastError = String(err);
    };
    if (!renewal.hasThread) {
      logger.warn(
        "The pool's settings cannot be copied to another thread, so leases are renewed on the main thread. No handler should block it for longer than leaseMs",
      );
    }
    // After the store's own part, and so closed before it.
    core.parts.push(this);
    return this.tenure.start();
  }

  // What the ledger calls.

  owns(address: string): boolean {
    return this.estate.serves(address);
  }

  submit(request: Request, caller: Caller, thread: number): void {
    this.router.submit(request, caller, thread);
  }

  sync(): Promise<void> {
    return this.router.sync();
  }

  /** Unless it was fenced, the node leaves for good, so that others take its shards at once. */
  lost(error: PostlaneError): void {
    const { store } = this.seat;
    if (store.fence) return;
    this.router.close(error);
    this.estate.close();
    this.core.site.stage.world.report({ type: 'store-failed', error });
    void store.close();
  }

  // What the tenure calls.

  gained(shards: readonly number[]): void {
    this.core.site.stage.world.logger.info({ count: shards.length }, 'Shards were gained');
    this.estate.gained(shards);
  }

  release(shards: readonly number[]): Promise<void> {
    this.core.site.stage.world.logger.info(
      { count: shards.length },
      'Shards are being handed over',
    );
    return this.estate.release(shards);
  }

  fenced(err: PostlaneError): void {
    this.core.site.stage.world.logger.warn({ err }, 'This node has lost its shards');
    this.estate.close();
    this.switchboard.ledger.fail(err);
  }

  restart(): Promise<void> {
    return this.estate.restart();
  }

  surveyed(survey: Survey): void {
    this.lastComplaint = '';
    this.estate.surveyed(survey);
    this.router.surveyed(survey);
    if (!this.isLeaving || survey.leases.every(({ owner }) => owner !== undefined)) return;
    for (const { name, url, isLeaving } of survey.members) {
      if (!isLeaving && name && url) this.exchange?.nudge(name, url);
    }
  }

  failed(err: unknown): void {
    if (String(err) === this.lastComplaint) return;
    this.lastComplaint = String(err);
    this.core.site.stage.world.logger.error({ err }, 'The leases could not be looked after');
  }

  // What shutdown calls.

  /** At once: the other nodes' calls would keep this one from ever being idle. */
  drain(): void {
    this.isLeaving = true;
    this.tenure.handOver();
  }

  isIdle(): boolean {
    return this.tenure.isSettled && this.router.isIdle;
  }

  /** `stopped` hooks may have sent more. */
  async stop(): Promise<void> {
    await this.router.sync();
    this.retries.tidy(this.switchboard.ledger.books.writer);
  }

  async close(): Promise<void> {
    const { database } = this.seat;
    void this.tenure.stop();
    const text = 'The system shut down before the call was answered. Await it before shutdown.';
    this.router.close(new PostlaneError('SYSTEM_STOPPED', text));
    this.estate.close();
    // The last commit would otherwise wait for as long as the database is down.
    setTimeout(() => database.abandon(), database.settings.timeoutMs).unref();
  }

  private destinationOf({ id, name, url }: Member): Destination | undefined {
    if (id === this.seat.membership.identity.id) return this.home;
    // One with this node's name has taken its place.
    return name && url && name !== this.node?.name ? this.exchange?.reach(name, url) : undefined;
  }
}
