import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Store } from '../../mailboxes/recoverable/store.ts';
import { monotonicNow, sleep } from '../../mailboxes/timers.ts';
import { reportLateError } from '../messaging/late-errors.ts';
import { quote } from '../messaging/quote.ts';
import { StoreCoordinator } from './coordinator/coordinator.ts';
import type { CoordinatorDependencies, RetryReceipts } from './coordinator/dependencies.ts';
import { NO_THREAD } from './coordinator/message-queue.ts';
import type { StoredReply } from './coordinator/output-gate.ts';
import {
  type CoordinatorPort,
  definitionOf,
  isMessage,
  locatorOf,
  REQUEST_KINDS,
  type Request,
  type Send,
  type StoredLocator,
  weightOf,
} from './protocol.ts';

/** Carries requests to the recoverable actors of other nodes. It lives on the main thread. */
interface StoredTransport {
  /**
   * Has `node` call its `RequestRouter.serve`, and settles as that does, or rejects when it cannot
   * tell. It must always settle, and requests for one node must arrive in call order or not at all.
   * Parcels are offered again until this resolves, and the receiver drops repeats.
   */
  carry(node: string, request: Request): Promise<unknown>;
}

/** Says which actors of a shared store are this node's. It lives on the main thread. */
export interface Ownership {
  /** True only from when `adopt` has resolved for the address until `release` is called for it. */
  owns(address: string): boolean;
  /**
   * Takes a request to its actor's coordinator, on this node or another, in call order. It gives a
   * request a retry id if repeating it could do harm, and `thread` its room back.
   */
  submit(request: Request, caller: StoredReply, thread: number): void;
  /** Resolves once every `tell` and `send` submitted so far is stored, or has failed. */
  sync(): Promise<void>;
  readonly retries: RetryReceipts;
  /**
   * The store refused a commit or could not be reached, and every actor is being let go of. Call
   * `restart` once it takes commits again, and then `adopt`.
   */
  lost(error: PostlaneError): void;
}

const RELEASE_POLL_MS = 5;

/** On the main thread: takes each request to its actor's coordinator, here or on another node. */
export class RequestRouter {
  /** Replaced by `restart`. */
  coordinator: StoreCoordinator;
  transport: StoredTransport | undefined = undefined;
  private readonly ownership: Ownership | undefined;
  private readonly deps: CoordinatorDependencies;

  constructor(
    store: Store,
    deps: Omit<CoordinatorDependencies, 'isOwn' | 'carry'>,
    ownership?: Ownership,
  ) {
    this.ownership = ownership;
    this.deps = {
      ...deps,
      retries: ownership?.retries,
      isOwn: (to) => this.isOwn(to),
      carry: (request) => this.carry(request),
    };
    this.coordinator = new StoreCoordinator(store, this.deps);
  }

  /** The coordinator as `thread` calls it. */
  portFor(thread: number): CoordinatorPort {
    return {
      submit: (request, caller) => this.submit(request, caller, thread),
      forget() {},
      commit: (report) => this.coordinator.commit(report, thread),
      settle: (activationId, target) => this.coordinator.settle(activationId, target),
      deactivate: (deactivation) => this.coordinator.deactivate(deactivation),
    };
  }

  /**
   * Takes a request from another node. A `tell` resolves once it is stored, and nothing is answered
   * ahead of the disk. Rejects with `STORE_FENCED` if the actor is not, or no longer, this node's.
   * `hasLeft` says whether its session is over, and so whether anyone waits for the answer.
   */
  serve(request: Request, hasLeft?: () => boolean): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const checked = fromPeer(request);
      if (!this.isOwn(checked.to)) throw moved(checked.to.address, 'not-sent');
      const kind = checked.kind === 'tell' ? 'send' : checked.kind;
      const caller: StoredReply = {
        isStrict: true,
        isTell: checked.kind === 'tell',
        get settled(): boolean {
          return hasLeft?.() === true;
        },
        resolve,
        reject,
      };
      this.coordinator.submit({ ...checked, kind }, caller, NO_THREAD);
    });
  }

  /** These stored actors are now this node's. Their mail, timers and outboxes are taken up. */
  adopt(isNew: (address: string) => boolean): Promise<void> {
    return this.coordinator.cache.adopt(isNew);
  }

  /**
   * Lets go of actors, abandoning any turn that is still in progress after `graceMs`. Resolves once
   * all they did is durable.
   */
  async release(isLeaving: (address: string) => boolean, graceMs: number): Promise<void> {
    const { coordinator } = this;
    const { activations } = coordinator;
    // Or a backlog would go on starting turns, until the grace ran out and cut some short.
    coordinator.cache.loadLimit.drop(isLeaving);
    for (const deadline = monotonicNow() + graceMs; monotonicNow() < deadline; ) {
      const staying = [...activations.active.values()].filter(({ address }) => isLeaving(address));
      if (staying.length === 0) break;
      for (const entry of staying) {
        entry.isHalted = true;
        activations.unload(entry);
      }
      await sleep(RELEASE_POLL_MS);
    }
    coordinator.release(isLeaving, moved('The actor', 'unknown'));
    await coordinator.context.writer.sync();
  }

  /** Resolves once all that has been submitted or committed is durable, here or at its owner. */
  async sync(): Promise<void> {
    if (this.ownership !== undefined) await this.ownership.sync();
    await this.coordinator.sync();
  }

  /** After `Ownership.lost`: starts again, holding no actor. */
  restart(store: Store): void {
    this.coordinator = new StoreCoordinator(store, this.deps);
  }

  private isOwn({ address, home }: StoredLocator): boolean {
    return home === undefined && (this.ownership === undefined || this.ownership.owns(address));
  }

  private submit(request: Request, caller: StoredReply | undefined, thread: number): void {
    const { ownership } = this;
    const { to, placing } = request;
    if (placing?.source) this.deps.find(definitionOf(to.address), placing.source);
    if (ownership === undefined && to.home === undefined) {
      this.coordinator.submit(request, caller, thread);
      return;
    }
    const resolve = (value: unknown): void => caller?.resolve(value);
    const reject = (error: unknown): void => {
      if (caller?.settled) reportLateError(this.deps.env.hooks, error, to.address, request.name);
      else this.coordinator.tracker.reportError(to, request.name, error, caller);
    };
    if (ownership !== undefined && to.home === undefined) {
      ownership.submit(request, caller ?? { resolve, reject }, thread);
      return;
    }
    // Room goes first, so a caller that has its answer also sees its room.
    const giveRoomBack = (): void => {
      if (!isMessage(request)) return;
      this.deps.portOf(thread).releaseBytes(weightOf(request.payload));
      this.deps.portOf(thread).credit(to, 1);
    };
    const carried = this.carry(request);
    carried.then(giveRoomBack, giveRoomBack);
    carried.then(resolve, reject);
  }

  private async carry(request: Request): Promise<unknown> {
    const { to } = request;
    const { ownership } = this;
    if (to.home === undefined) {
      if (ownership === undefined) return this.serve(request);
      return new Promise((resolve, reject) =>
        ownership.submit(request, { resolve, reject }, NO_THREAD),
      );
    }
    if (this.transport !== undefined) return this.transport.carry(to.home.node, request);
    const text = `${quote(to.address)} lives on node ${quote(to.home.node)}, and this system has no way there. Connect the two nodes.`;
    throw new PostlaneError('UNREACHABLE', text, { delivery: 'not-sent' });
  }
}

function moved(subject: string, delivery: 'not-sent' | 'unknown'): PostlaneError {
  const text = `${subject} has moved to another node. Send the message again, with the same id.`;
  return new PostlaneError('STORE_FENCED', text, { delivery });
}

const isOptional = (value: unknown, type: 'string' | 'number'): boolean =>
  value === undefined || typeof value === type;

const isWellFormed = (message: Partial<Request | Send> | undefined): boolean =>
  typeof message?.to?.address === 'string' &&
  isOptional(message.to.capacity, 'number') &&
  typeof message.name === 'string' &&
  message.payload instanceof Uint8Array &&
  isOptional(message.id, 'string');

/** A peer's request as the coordinator may have it. It can name only definitions that are known here. */
export function fromPeer(request: Request): Request {
  const { kind, to, id, placing, parcels = [] } = request ?? {};
  const isSound =
    isWellFormed(request) &&
    REQUEST_KINDS.includes(kind) &&
    (kind !== 'outcome' || id !== undefined) &&
    (kind !== 'spawn' ||
      (Number.isSafeInteger(placing?.thread) && (placing?.thread as number) >= 0)) &&
    Array.isArray(parcels) &&
    parcels.every((each) => isWellFormed(each) && typeof each.stamp === 'string' && each.seq > 0);
  if (isSound) {
    const where = placing && { thread: placing.thread, source: undefined };
    return { ...request, to: locatorOf(to.address, to.capacity), placing: where };
  }
  const text =
    'A peer sent a malformed request for a recoverable actor. Run the same release on both.';
  throw new PostlaneError('PROTOCOL_ERROR', text, { delivery: 'not-sent' });
}
