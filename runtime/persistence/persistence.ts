import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Store } from '../../mailboxes/recoverable/store.ts';
import { sleep } from '../../mailboxes/timers.ts';
import type { Behavior } from '../actor/definition.ts';
import { areCopies, laterOf } from '../actor/definition-copies.ts';
import type { Route } from '../actor/route.ts';
import { quote } from '../messaging/quote.ts';
import type { Base, Part } from '../system/subsystem.ts';
import type { Source } from '../threads/announcements.ts';
import { loadBehavior, sourceOf } from '../threads/load-definition.ts';
import { moduleBeside } from '../threads/workers.ts';
import { Desk } from './client.ts';
import type { Located } from './coordinator/admission.ts';
import type { Ledger } from './coordinator/coordinator.ts';
import { Host } from './host/activation-host.ts';
import { type KeptFailure, keptFailures } from './kept-failures.ts';
import type { OpenedStore } from './opened-store.ts';
import type { StoreOptions, StoreSpec } from './options.ts';
import { type LedgerPort, locatorOf, requestFor, type ThreadPort } from './protocol.ts';
import { type Ownership, Switchboard } from './request-router.ts';
import { StoredRoute } from './stored-route.ts';
import { Packer } from './stored-serializer.ts';
import { UnknownNames } from './unknown-names.ts';
import { reachWorker, serveWorkers } from './worker-rpc.ts';

/** However little time shutdown has left, the store gets this long for each step of closing. */
const STALL_MS = 2_000;

/** Opens a system's store, and adds the result to its parts. */
export async function openRecovery(core: Base, spec: StoreSpec): Promise<Recovery> {
  const opened = (await spec.open(core as never)) as OpenedStore;
  const recovery = new Recovery(core, opened.store, spec.options, opened.ownership);
  core.parts.push(recovery);
  if (opened.start) await opened.start(recovery.switchboard);
  else await recovery.switchboard.adopt(() => true);
  return recovery;
}

/** Throws unless `other` can stand in for `known`, which has its name. */
function checkCopy(known: Behavior, other: Behavior): void {
  if (!areCopies(known, other)) {
    const text = `Two definitions of recoverable actors are named ${quote(known.name)}, and the store knows them by name. Rename one. If a reload has made a second copy, give the definition \`module: import.meta.url\`.`;
    throw new PostlaneError('BAD_DEFINITION', text);
  }
  // The ledger acts on these, and a worker may still be running the older copy.
  const isReadOnlyInOne = (name: string): boolean =>
    other.handlers.has(name) && known.readOnly.includes(name) !== other.readOnly.includes(name);
  if (known.version === other.version && ![...known.handlers.keys()].some(isReadOnlyInOne)) return;
  const what = known.version === other.version ? 'readOnly' : 'version';
  const text = `${quote(known.name)} was reloaded with a different \`${what}\`, which cannot change while its store is open. Start the system again.`;
  throw new PostlaneError('BAD_DEFINITION', text);
}

/** A system's recoverable actors, as its main thread sees them. */
export class Recovery implements Part {
  readonly switchboard: Switchboard;
  private readonly core: Base;
  private readonly desk: Desk;
  private readonly host: Host;
  private readonly ports: (ThreadPort | undefined)[];
  /** By name. A promise while one that a worker has spawned is being imported. */
  private readonly definitions: Map<string, Behavior | Promise<Behavior>>;
  /** Definitions that a later copy has replaced, and that need not be compared again. */
  private readonly replaced = new WeakSet<Behavior>();
  private readonly unknown: UnknownNames;
  private isClosed = false;

  constructor(core: Base, store: Store, options: StoreOptions, ownership: Ownership | undefined) {
    const { site, workers } = core;
    const isClustered = ownership !== undefined;
    const ledgerPorts: LedgerPort[] = [];
    const portFor = (thread: number): LedgerPort => {
      ledgerPorts[thread] ??= this.switchboard.portFor(thread);
      return ledgerPorts[thread];
    };
    this.core = core;
    this.definitions = new Map(core.listed);
    this.unknown = new UnknownNames(site.stage, (name) => this.definitions.has(name));
    const packer = new Packer(site.keptValues);
    this.switchboard = new Switchboard(
      store,
      {
        stage: site.stage,
        packer,
        options,
        threads: site.port.fabric.threads,
        portOf: (thread) => this.ports[thread] ?? this.connect(thread),
        ports: () => this.ports.filter((port) => port !== undefined),
        find: (name, source) => this.find(name, source),
        unknown: this.unknown,
        failed: (error) => (ownership ? ownership.lost(error) : this.failed(error)),
      },
      ownership,
    );
    this.desk = new Desk(site, portFor(0), isClustered);
    this.desk.onDefinition = (behavior) => this.learn(behavior);
    this.host = new Host(this.desk);
    this.ports = [this.host];
    serveWorkers(site, portFor);
    site.peers.onDeath.push(({ thread, causeOfDeath }) =>
      this.ledger.dispatcher.workerDied(thread, causeOfDeath),
    );
    const module = moduleBeside(import.meta.url, './worker-setup').href;
    workers.attachments.push({ module, options: { isClustered } });
  }

  get ledger(): Ledger {
    return this.switchboard.ledger;
  }

  entity(behavior: Behavior, key: string): Route {
    // Refused now, rather than after its mail has been stored.
    if (behavior.place === 'worker' && behavior.module === undefined) sourceOf(behavior);
    this.learn(behavior);
    return this.desk.routeTo(`${behavior.name}/${key}`, undefined);
  }

  async lookup(behavior: Behavior, name: string): Promise<Route | undefined> {
    const address = `${behavior.name}/${name}`;
    const found = await this.desk.call<Located>(requestFor('lookup', locatorOf(address)));
    if (found === undefined) return undefined;
    this.learn(behavior);
    return this.desk.routeTo(address, found.capacity);
  }

  async sync(): Promise<void> {
    if (this.host.turn !== undefined) {
      const text = `${quote(this.host.turn.taker.route.address)} awaits system.sync() inside a turn, which cannot be stored until it ends. Its reply already waits for the disk.`;
      throw new PostlaneError('NOT_ALLOWED', text);
    }
    // What workers have sent by now is part of "so far".
    const { port, dispatch } = this.core.site;
    if (this.core.workers.started.length > 0)
      await Promise.resolve().then(() => port.inbox.drain(dispatch, 2 ** 20));
    await this.switchboard.sync();
  }

  failures(route: Route | undefined): AsyncIterable<KeptFailure> {
    if (route === undefined || (route instanceof StoredRoute && route.to.home === undefined)) {
      return keptFailures(this.ledger.books.writer, this.desk, route?.address);
    }
    const text = `failures: ${quote(route.address)} is not a recoverable actor of this store. Pass one that is, or nothing for all.`;
    throw new PostlaneError('BAD_OPTION', text);
  }

  isIdle(): boolean {
    const { shelf, clerk } = this.ledger;
    for (const folio of shelf.folios.values()) if (folio.isBusy) return false;
    return clerk.gate.isEmpty && shelf.admission.waiting === 0;
  }

  async unloadHooked(): Promise<void> {
    const { site, workers } = this.core;
    // What they send to one another is stored, so only actors of another kind could miss it.
    if (site.roots.size === 0 && workers.keeper.births().length === 0) return;
    const { dispatcher, tenancy } = this.ledger;
    const hooked = [...tenancy.tenants].filter(
      ([, folio]) => folio.behavior?.stopped && !folio.isBusy,
    );
    for (const [, folio] of hooked) dispatcher.unloadForShutdown(folio);
    while (hooked.some(([lease]) => tenancy.tenants.has(lease)) && !this.isClosed) await sleep(1);
  }

  /** Runs the `stopped` hooks. Mail that is still queued stays in the store. */
  async stop(): Promise<void> {
    const { dispatcher, tenancy } = this.ledger;
    dispatcher.isClosing = true;
    for (const folio of [...tenancy.tenants.values()]) tenancy.unload(folio);
    while (tenancy.tenants.size > 0 && !this.isClosed) await sleep(1);
    await this.ledger.sync().catch(() => {});
  }

  unfinished(): string[] {
    return Array.from(this.ledger.tenancy.tenants.values(), ({ address }) => address);
  }

  async close(timeoutMs: number): Promise<void> {
    const { ledger } = this;
    const hadFailed = ledger.clerk.failure !== undefined;
    const text = 'The system has shut down. Stored mail is handled when it next starts.';
    this.isClosed = true;
    this.unknown.close();
    ledger.end(new PostlaneError('SYSTEM_STOPPED', text));
    this.host.close();
    try {
      await ledger.books.writer.close(Math.max(timeoutMs, STALL_MS));
    } catch (error) {
      // An earlier failure has been reported already.
      if (!hadFailed) throw error;
    }
  }

  private connect(thread: number): ThreadPort {
    this.core.workers.ensure(thread);
    this.ports[thread] = reachWorker(this.core.site, thread);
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
    this.ledger.shelf.defined(behavior.name);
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
    this.desk.failure = new PostlaneError(error.code, error.message, {
      delivery: 'not-sent',
      cause: error,
    });
    this.core.site.stage.world.report({ type: 'store-failed', error });
  }
}
