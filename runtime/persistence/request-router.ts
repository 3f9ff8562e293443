import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Store } from '../../mailboxes/recoverable/store.ts';
import { monotonicNow, sleep } from '../../mailboxes/timers.ts';
import { quote } from '../messaging/quote.ts';
import { Ledger } from './coordinator/coordinator.ts';
import type { Premises, RetryReceipts } from './coordinator/dependencies.ts';
import { NO_THREAD } from './coordinator/message-queue.ts';
import type { Caller } from './coordinator/output-gate.ts';
import {
  definitionOf,
  isMessage,
  type LedgerPort,
  locatorOf,
  REQUEST_KINDS,
  type Request,
  type Send,
  type StoredLocator,
  weightOf,
} from './protocol.ts';

/** Carries requests to the recoverable actors of other nodes. It lives on the main thread. */
interface Courier {
  /**
   * Has `node` call its `Switchboard.serve`, and settles as that does, or rejects when it cannot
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
   * Takes a request to its actor's ledger, on this node or another, in call order. It gives a
   * request a retry id if repeating it could do harm, and `thread` its room back.
   */
  submit(request: Request, caller: Caller, thread: number): void;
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

/** On the main thread: takes each request to its actor's ledger, here or on another node. */
export class Switchboard {
  /** Replaced by `restart`. */
  ledger: Ledger;
  courier: Courier | undefined = undefined;
  private readonly ownership: Ownership | undefined;
  private readonly premises: Premises;

  constructor(store: Store, premises: Omit<Premises, 'isOwn' | 'carry'>, ownership?: Ownership) {
    this.ownership = ownership;
    this.premises = {
      ...premises,
      retries: ownership?.retries,
      isOwn: (to) => this.isOwn(to),
      carry: (request) => this.carry(request),
    };
    this.ledger = new Ledger(store, this.premises);
  }

  /** The ledger as `thread` calls it. */
  portFor(thread: number): LedgerPort {
    return {
      submit: (request, caller) => this.submit(request, caller, thread),
      forget() {},
      commit: (report) => this.ledger.commit(report, thread),
      settle: (lease, target) => this.ledger.settle(lease, target),
      depart: (departure) => this.ledger.depart(departure),
    };
  }

  /**
   * Takes a request from another node. A `tell` resolves once it is stored, and nothing is answered
   * ahead of the disk. Rejects with `STORE_FENCED` if the actor is not, or no longer, this node's.
   * A watch is dropped some time after `hasLeft` has begun to say that its session is over.
   */
  serve(request: Request, hasLeft?: () => boolean): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const checked = fromPeer(request);
      if (!this.isOwn(checked.to)) throw moved(checked.to.address, 'not-sent');
      const kind = checked.kind === 'tell' ? 'send' : checked.kind;
      const caller: Caller = {
        isStrict: true,
        get settled(): boolean {
          return kind === 'watch' && hasLeft?.() === true;
        },
        resolve,
        reject,
      };
      this.ledger.submit({ ...checked, kind }, caller, NO_THREAD);
    });
  }

  /** These stored actors are now this node's. Their mail, timers and outboxes are taken up. */
  adopt(isNew: (address: string) => boolean): Promise<void> {
    return this.ledger.shelf.adopt(isNew);
  }

  /**
   * Lets go of actors, abandoning any turn that is still in progress after `graceMs`. Resolves once
   * all they did is durable.
   */
  async release(isLeaving: (address: string) => boolean, graceMs: number): Promise<void> {
    const { ledger } = this;
    const { tenancy } = ledger;
    // Or a backlog would go on starting turns, until the grace ran out and cut some short.
    ledger.shelf.admission.drop(isLeaving);
    for (const deadline = monotonicNow() + graceMs; monotonicNow() < deadline; ) {
      const staying = [...tenancy.tenants.values()].filter(({ address }) => isLeaving(address));
      if (staying.length === 0) break;
      for (const folio of staying) {
        folio.isHalted = true;
        tenancy.unload(folio);
      }
      await sleep(RELEASE_POLL_MS);
    }
    ledger.release(isLeaving, moved('The actor', 'unknown'));
    await ledger.books.writer.sync();
  }

  /** Resolves once all that has been submitted or committed is durable, here or at its owner. */
  async sync(): Promise<void> {
    if (this.ownership !== undefined) await this.ownership.sync();
    await this.ledger.sync();
  }

  /** After `Ownership.lost`: starts again, holding no actor. */
  restart(store: Store): void {
    this.ledger = new Ledger(store, this.premises);
  }

  private isOwn({ address, home }: StoredLocator): boolean {
    return home === undefined && (this.ownership === undefined || this.ownership.owns(address));
  }

  private submit(request: Request, caller: Caller | undefined, thread: number): void {
    const { ownership } = this;
    const { to, placing } = request;
    if (placing?.source) this.premises.find(definitionOf(to.address), placing.source);
    if (ownership === undefined && to.home === undefined) {
      this.ledger.submit(request, caller, thread);
      return;
    }
    const resolve = (value: unknown): void => caller?.resolve(value);
    const reject = (error: unknown): void =>
      this.ledger.clerk.complain(to, request.name, error, caller);
    if (ownership !== undefined && to.home === undefined) {
      ownership.submit(request, caller ?? { resolve, reject }, thread);
      return;
    }
    const carried = this.carry(request).then(resolve, reject);
    if (!isMessage(request)) return;
    carried.then(() => {
      this.premises.portOf(thread).relieve(weightOf(request.payload));
      this.premises.portOf(thread).credit(to, 1);
    });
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
    if (this.courier !== undefined) return this.courier.carry(to.home.node, request);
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

/** A peer's request as the ledger may have it. It can name only definitions that are known here. */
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
