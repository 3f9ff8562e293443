import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Source } from '../../mailboxes/recoverable/postgres/connections.ts';
import type { Member, Survey } from '../../mailboxes/recoverable/postgres/membership.ts';
import { isCopying } from '../../mailboxes/recoverable/postgres/schema.ts';
import { setTimeout } from '../../mailboxes/timers.ts';
import type { StoredReply } from '../persistence/coordinator/output-gate.ts';
import type { OpenedStore } from '../persistence/opened-store.ts';
import { type Request, weightOf } from '../persistence/protocol.ts';
import type { Ownership, RequestRouter } from '../persistence/request-router.ts';
import { attach } from '../remote/cluster-refs.ts';
import type { Node } from '../remote/node.ts';
import type { Subsystem } from '../system/subsystem.ts';
import type { SystemState } from '../system/system-state.ts';
import { moduleBeside } from '../threads/workers.ts';
import { joinAsMember, type LocalMember } from './local-member.ts';
import type { Settings } from './options.ts';
import { RetryDedupTable } from './retry-deduplication.ts';
import type { ShardBalancer, ShardListener } from './shard-balancer.ts';
import { type Destination, ShardHost } from './shard-host.ts';
import { ShardRouter } from './shard-router.ts';
import { ShardTransport } from './shard-transport.ts';

/** Joins the cluster of a schema. Its node, if it has one, is already open. */
export async function joinCluster(
  state: SystemState,
  source: Source,
  settings: Settings,
): Promise<OpenedStore> {
  const node = state.remoting as Node | undefined;
  const { name, url } = node ?? {};
  if (node && url === undefined) {
    const text =
      'createSystem: other nodes must be able to reach a node of a cluster. Give it `node.listen`; a server given there must be listening already, or come with `node.url`.';
    throw new PostlaneError('BAD_OPTION', text);
  }
  const localMember = await joinAsMember(source, settings, name && url ? { name, url } : undefined);
  try {
    if (await isCopying(localMember.database)) {
      const text = `The ${localMember.database.label} holds a copy that was not finished. Run copyToPostgres again.`;
      throw new PostlaneError('STORE_CORRUPT', text);
    }
  } catch (error) {
    await localMember.store.close();
    throw error;
  }
  attach(state.runtime, localMember.cluster);
  const module = moduleBeside(import.meta.url, '../remote/cluster-refs').href;
  state.workers.attachments.push({ module, options: localMember.cluster });
  const cluster = new Cluster(state, localMember, node);
  return {
    store: localMember.store,
    ownership: cluster,
    start: (requestRouter) => cluster.start(requestRouter),
  };
}

/** Wires a node's membership, shard router, shard host and links together, and sees them through shutdown. */
class Cluster implements Ownership, ShardListener, Subsystem {
  readonly retries = new RetryDedupTable();
  private readonly state: SystemState;
  private readonly localMember: LocalMember;
  private readonly node: Node | undefined;
  private readonly balancer: ShardBalancer;
  private readonly router: ShardRouter;
  private readonly home: Destination;
  private transport: ShardTransport | undefined;
  private requestRouter!: RequestRouter;
  private shardHost!: ShardHost;
  private isLeaving = false;
  private lastComplaint = '';

  constructor(state: SystemState, localMember: LocalMember, node: Node | undefined) {
    this.state = state;
    this.localMember = localMember;
    this.node = node;
    this.balancer = localMember.occupy(this);
    this.home = {
      take: (attempt) => this.shardHost.take(attempt),
      forget: (id) => this.retries.forget(id),
    };
    this.router = new ShardRouter({
      destinationOf: (member) => this.destinationOf(member),
      hurry: () => this.balancer.hurry(),
      giveRoomBack: (thread, { to, payload }) => {
        const port = this.requestRouter.coordinator.context.deps.portOf(thread);
        port.releaseBytes(weightOf(payload));
        port.credit(to, 1);
      },
    });
  }

  start(requestRouter: RequestRouter): Promise<void> {
    const { state, node, router, home } = this;
    const { store, database, renewer } = this.localMember;
    const { logger } = state.runtime.env.hooks;
    const hurry = (): void => this.balancer.hurry();
    this.requestRouter = requestRouter;
    this.shardHost = new ShardHost(store, requestRouter, this.retries, hurry);
    this.transport =
      node &&
      new ShardTransport(node, state.runtime.serializer, {
        home,
        hurry,
        broken: (destination) => router.broken(destination),
        callerLeft: () => requestRouter.coordinator.tracker.watchers.dropAbandoned(),
      });
    database.onOutage = (err) => {
      if (err) logger.warn({ err }, 'The database cannot be reached. Calls wait for it');
      else logger.warn('The database answers again');
    };
    let lastError = '';
    renewer.onError = (err) => {
      const text = 'The thread that renews leases has failed, so the main thread renews them';
      if (String(err) !== lastError) logger.error({ err }, text);
      lastError = String(err);
    };
    if (!renewer.hasThread) {
      logger.warn(
        "The pool's settings cannot be copied to another thread, so leases are renewed on the main thread. No handler should block it for longer than leaseMs",
      );
    }
    // After the store's own part, and so closed before it.
    state.subsystems.push(this);
    return this.balancer.start();
  }

  // What the coordinator calls.

  owns(address: string): boolean {
    return this.shardHost.serves(address);
  }

  submit(request: Request, caller: StoredReply, thread: number): void {
    this.router.submit(request, caller, thread);
  }

  sync(): Promise<void> {
    return this.router.sync();
  }

  /** Unless it was fenced, the node leaves for good, so that others take its shards at once. */
  lost(error: PostlaneError): void {
    const { store } = this.localMember;
    if (store.fence) return;
    this.router.close(error);
    this.shardHost.close();
    this.state.runtime.env.hooks.report({ type: 'store-failed', error });
    void store.close();
  }

  // What the shard balancer calls.

  gained(shards: readonly number[]): void {
    this.state.runtime.env.hooks.logger.info({ count: shards.length }, 'Shards were gained');
    this.shardHost.gained(shards);
  }

  release(shards: readonly number[]): Promise<void> {
    this.state.runtime.env.hooks.logger.info(
      { count: shards.length },
      'Shards are being handed over',
    );
    return this.shardHost.release(shards);
  }

  fenced(err: PostlaneError): void {
    this.state.runtime.env.hooks.logger.warn({ err }, 'This node has lost its shards');
    this.shardHost.close();
    this.requestRouter.coordinator.fail(err);
  }

  restart(): Promise<void> {
    return this.shardHost.restart();
  }

  surveyed(survey: Survey): void {
    this.lastComplaint = '';
    this.shardHost.surveyed(survey);
    this.router.surveyed(survey);
    if (!this.isLeaving || survey.leases.every(({ owner }) => owner !== undefined)) return;
    for (const { name, url, isLeaving } of survey.members) {
      if (!isLeaving && name && url) this.transport?.nudge(name, url);
    }
  }

  failed(err: unknown): void {
    if (String(err) === this.lastComplaint) return;
    this.lastComplaint = String(err);
    this.state.runtime.env.hooks.logger.error({ err }, 'The leases could not be looked after');
  }

  // What shutdown calls.

  /** At once: the other nodes' calls would keep this one from ever being idle. */
  drain(): void {
    this.isLeaving = true;
    this.balancer.handOver();
  }

  isIdle(): boolean {
    return this.balancer.isSettled && this.router.isIdle;
  }

  /** `stopped` hooks may have sent more. */
  async stop(): Promise<void> {
    await this.router.sync();
    this.retries.tidy(this.requestRouter.coordinator.context.writer);
  }

  async close(): Promise<void> {
    const { database } = this.localMember;
    void this.balancer.stop();
    const text = 'The system shut down before the call was answered. Await it before shutdown.';
    this.router.close(new PostlaneError('SYSTEM_STOPPED', text));
    this.shardHost.close();
    // The last commit would otherwise wait for as long as the database is down.
    setTimeout(() => database.abandon(), database.settings.timeoutMs).unref();
  }

  private destinationOf({ id, name, url }: Member): Destination | undefined {
    if (id === this.localMember.membership.identity.id) return this.home;
    // One with this node's name has taken its place.
    return name && url && name !== this.node?.name ? this.transport?.reach(name, url) : undefined;
  }
}
