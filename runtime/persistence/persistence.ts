import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Store } from '../../mailboxes/recoverable/store.ts';
import { sleep } from '../../mailboxes/timers.ts';
import type { Behavior } from '../actor/definition.ts';
import { areCopies, laterOf } from '../actor/definition-reload.ts';
import type { Route } from '../actor/route.ts';
import { quote } from '../messaging/quote.ts';
import type { Subsystem, SubsystemHost } from '../system/subsystem.ts';
import type { Source } from '../threads/announcements.ts';
import { loadBehavior, sourceOf } from '../threads/load-definition.ts';
import { moduleBeside } from '../threads/workers.ts';
import { PersistenceClient } from './client.ts';
import type { Located } from './coordinator/admission.ts';
import type { StoreCoordinator } from './coordinator/coordinator.ts';
import { UnknownNames } from './coordinator/unknown-definitions.ts';
import { ActivationHost } from './host/activation-host.ts';
import { type KeptFailure, keptFailures } from './kept-failures.ts';
import type { OpenedStore } from './opened-store.ts';
import type { StoreOptions, StoreSpec } from './options.ts';
import {
  type CoordinatorPort,
  locatorOf,
  requestFor,
  type StoredLocator,
  type ThreadPort,
} from './protocol.ts';
import { type Ownership, RequestRouter } from './request-router.ts';
import { StoredRoute } from './stored-route.ts';
import { StoredSerializer } from './stored-serializer.ts';
import { reachWorker, serveWorkers } from './worker-rpc.ts';

/** However little time shutdown has left, the store gets this long for each step of closing. */
const STALL_MS = 2_000;

/** Opens a system's store, and adds the result to its parts. */
export async function openPersistence(state: SubsystemHost, spec: StoreSpec): Promise<Persistence> {
  const opened = (await spec.open(state as never)) as OpenedStore;
  const persistence = new Persistence(state, opened.store, spec.options, opened.ownership);
  state.subsystems.push(persistence);
  if (opened.start) await opened.start(persistence.requestRouter);
  else await persistence.requestRouter.adopt(() => true);
  return persistence;
}

/** Throws unless `other` can stand in for `known`, which has its name. */
function checkCopy(known: Behavior, other: Behavior): void {
  if (!areCopies(known, other)) {
    const text = `Two definitions of recoverable actors are named ${quote(known.name)}, and the store knows them by name. Rename one. If a reload has made a second copy, give the definition \`module: import.meta.url\`.`;
    throw new PostlaneError('BAD_DEFINITION', text);
  }
  // The coordinator acts on these, and a worker may still be running the older copy.
  const isReadOnlyInOne = (name: string): boolean =>
    other.handlers.has(name) && known.readOnly.includes(name) !== other.readOnly.includes(name);
  if (known.version === other.version && ![...known.handlers.keys()].some(isReadOnlyInOne)) return;
  const what = known.version === other.version ? 'readOnly' : 'version';
  const text = `${quote(known.name)} was reloaded with a different \`${what}\`, which cannot change while its store is open. Start the system again.`;
  throw new PostlaneError('BAD_DEFINITION', text);
}

/** A system's recoverable actors, as its main thread sees them. */
export class Persistence implements Subsystem {
  readonly requestRouter: RequestRouter;
  private readonly state: SubsystemHost;
  private readonly client: PersistenceClient;
  private readonly host: ActivationHost;
  private readonly ports: (ThreadPort | undefined)[];
  /** By name. A promise while one that a worker has spawned is being imported. */
  private readonly definitions: Map<string, Behavior | Promise<Behavior>>;
  /** Definitions that a later copy has replaced, and that need not be compared again. */
  private readonly replaced = new WeakSet<Behavior>();
  private readonly unknown: UnknownNames;
  private isClosed = false;

  constructor(
    state: SubsystemHost,
    store: Store,
    options: StoreOptions,
    ownership: Ownership | undefined,
  ) {
    const { runtime, workers } = state;
    const isClustered = ownership !== undefined;
    const coordinatorPorts: CoordinatorPort[] = [];
    const portFor = (thread: number): CoordinatorPort => {
      coordinatorPorts[thread] ??= this.requestRouter.portFor(thread);
      return coordinatorPorts[thread];
    };
    this.state = state;
    this.definitions = new Map(state.listed);
    this.unknown = new UnknownNames(runtime.env, (name) => this.definitions.has(name));
    const storedSerializer = new StoredSerializer(runtime.storeSerializer);
    this.requestRouter = new RequestRouter(
      store,
      {
        env: runtime.env,
        storedSerializer,
        options,
        threads: runtime.port.sharedMemory.threads,
        portOf: (thread) => this.ports[thread] ?? this.connect(thread),
        ports: () => this.ports.filter((port) => port !== undefined),
        find: (name, source) => this.find(name, source),
        unknown: this.unknown,
        failed: (error) => (ownership ? ownership.lost(error) : this.failed(error)),
      },
      ownership,
    );
    this.client = new PersistenceClient(runtime, portFor(0), isClustered);
    this.client.onDefinition = (behavior) => this.learn(behavior);
    this.host = new ActivationHost(this.client);
    this.ports = [this.host];
    serveWorkers(runtime, portFor);
    runtime.channels.onDeath.push(({ thread, causeOfDeath }) =>
      this.coordinator.deliveryLoop.workerDied(thread, causeOfDeath),
    );
    const module = moduleBeside(import.meta.url, './worker-setup').href;
    workers.attachments.push({ module, options: { isClustered } });
  }

  get coordinator(): StoreCoordinator {
    return this.requestRouter.coordinator;
  }

  /** The actors at which other nodes' sends wait for room. */
  fullMailboxes(): StoredLocator[] {
    const { addresses } = this.coordinator.tracker.heldSends;
    return addresses.map((address) => locatorOf(address, undefined, this.client.node));
  }

  entity(behavior: Behavior, key: string): Route {
    // Refused now, rather than after its mail has been stored.
    if (behavior.place === 'worker' && behavior.module === undefined) sourceOf(behavior);
    this.learn(behavior);
    return this.client.routeTo(`${behavior.name}/${key}`, undefined);
  }

  async lookup(behavior: Behavior, name: string): Promise<Route | undefined> {
    const address = `${behavior.name}/${name}`;
    const found = await this.client.call<Located>(requestFor('lookup', locatorOf(address)));
    if (found === undefined) return undefined;
    this.learn(behavior);
    return this.client.routeTo(address, found.capacity);
  }

  async sync(): Promise<void> {
    if (this.host.turn !== undefined) {
      const text = `${quote(this.host.turn.owner.route.address)} awaits system.sync() inside a turn, which cannot be stored until it ends. Its reply already waits for the disk.`;
      throw new PostlaneError('NOT_ALLOWED', text);
    }
    // What workers have sent by now is part of "so far".
    const { port, inboxReader } = this.state.runtime;
    if (this.state.workers.started.length > 0)
      await Promise.resolve().then(() => port.inbox.drain(inboxReader, 2 ** 20));
    await this.requestRouter.sync();
  }

  failures(route: Route | undefined): AsyncIterable<KeptFailure> {
    if (route === undefined || (route instanceof StoredRoute && route.to.home === undefined)) {
      return keptFailures(this.coordinator.context.writer, this.client, route?.address);
    }
    const text = `failures: ${quote(route.address)} is not a recoverable actor of this store. Pass one that is, or nothing for all.`;
    throw new PostlaneError('BAD_OPTION', text);
  }

  isIdle(): boolean {
    const { cache, tracker } = this.coordinator;
    for (const entry of cache.entries.values()) if (entry.isBusy) return false;
    return tracker.gate.isEmpty && cache.loadLimit.waiting === 0;
  }

  async unloadHooked(): Promise<void> {
    const { runtime, workers } = this.state;
    // What they send to one another is stored, so only actors of another kind could miss it.
    if (runtime.roots.size === 0 && workers.supervisor.announcements().length === 0) return;
    const { deliveryLoop, activations } = this.coordinator;
    const hooked = [...activations.active].filter(
      ([, entry]) => entry.behavior?.stopped && !entry.isBusy,
    );
    for (const [, entry] of hooked) deliveryLoop.unloadForShutdown(entry);
    while (hooked.some(([activationId]) => activations.active.has(activationId)) && !this.isClosed)
      await sleep(1);
  }

  /** Runs the `stopped` hooks. Mail that is still queued stays in the store. */
  async stop(): Promise<void> {
    const { deliveryLoop, activations } = this.coordinator;
    deliveryLoop.isClosing = true;
    for (const entry of [...activations.active.values()]) activations.unload(entry);
    while (activations.active.size > 0 && !this.isClosed) await sleep(1);
    await this.coordinator.sync().catch(() => {});
  }

  unfinished(): string[] {
    return Array.from(this.coordinator.activations.active.values(), ({ address }) => address);
  }

  async close(timeoutMs: number): Promise<void> {
    const { coordinator } = this;
    const hadFailed = coordinator.tracker.failure !== undefined;
    const text = 'The system has shut down. Stored mail is handled when it next starts.';
    this.isClosed = true;
    this.unknown.close();
    coordinator.end(new PostlaneError('SYSTEM_STOPPED', text));
    this.host.close();
    try {
      await coordinator.context.writer.close(Math.max(timeoutMs, STALL_MS));
    } catch (error) {
      // An earlier failure has been reported already.
      if (!hadFailed) throw error;
    }
  }

  private connect(thread: number): ThreadPort {
    this.state.workers.ensure(thread);
    this.ports[thread] = reachWorker(this.state.runtime, thread);
    return this.ports[thread];
  }

  private learn(behavior: Behavior): void {
    const known = this.definitions.get(behavior.name);
    if (known === behavior || this.replaced.has(behavior)) return;
    if (known !== undefined && !(known instanceof Promise)) {
      checkCopy(known, behavior);
      const isLater = laterOf(known, behavior) === behavior;
      this.replaced.add(isLater ? known : behavior);
      if (isLater) this.definitions.set(behavior.name, behavior);
      return;
    }
    this.definitions.set(behavior.name, behavior);
    this.coordinator.cache.defined(behavior.name);
  }

  private find(name: string, source: Source | undefined): Behavior | Promise<Behavior> | undefined {
    const { definitions } = this;
    if (source !== undefined && !definitions.has(name)) {
      const loading = loadBehavior(source);
      definitions.set(name, loading);
      loading.then(
        (behavior) => definitions.get(name) === loading && this.learn(behavior),
        () => definitions.get(name) === loading && definitions.delete(name),
      );
    }
    return definitions.get(name);
  }

  private failed(error: PostlaneError): void {
    this.client.failure = new PostlaneError(error.code, error.message, {
      delivery: 'not-sent',
      cause: error,
    });
    this.state.runtime.env.hooks.report({ type: 'store-failed', error });
  }
}
