import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Store } from '../../mailboxes/recoverable/store.ts';
import { quote } from '../actor/route.ts';
import { retryId } from './ids.ts';
import type { Premises } from './ledger/books.ts';
import type { Caller } from './ledger/gate.ts';
import { Ledger } from './ledger/ledger.ts';
import { NO_THREAD } from './ledger/mail.ts';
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
import type { Courier, Ownership } from './seams.ts';

/** On the main thread: takes each request to its actor's ledger, here or on another node. */
export class Switchboard {
  /** Replaced by `restart`. */
  ledger: Ledger;
  courier: Courier | undefined = undefined;
  private readonly ownership: Ownership | undefined;
  private readonly premises: Premises;
  private readonly run = randomBytes(12).toString('base64url');
  private calls = 0;

  constructor(store: Store, premises: Omit<Premises, 'isOwn' | 'carry'>, ownership?: Ownership) {
    this.ownership = ownership;
    this.premises = {
      ...premises,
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
      commit: (report) => this.ledger.commit(report),
      settle: (lease, target) => this.ledger.settle(lease, target),
      depart: (departure) => this.ledger.depart(departure),
    };
  }

  /**
   * Takes a request from another node. A `tell` resolves once it is stored, and nothing is answered
   * ahead of the disk. Rejects with `STORE_FENCED` if the actor is not, or no longer, this node's.
   */
  serve(request: Request): Promise<unknown> {
    return new Promise((resolve, reject) => {
      checkRequest(request);
      const to = locatorOf(request.to.address, request.to.capacity);
      if (!this.isOwn(to)) throw moved(to.address, 'not-sent');
      // A peer may name only the definitions that are already known here.
      const placing = request.placing && { thread: request.placing.thread, source: undefined };
      const kind = request.kind === 'tell' ? 'send' : request.kind;
      this.ledger.submit(
        { ...request, kind, to, placing },
        { isStrict: true, resolve, reject },
        NO_THREAD,
      );
    });
  }

  /** These stored actors are now this node's. Their mail, timers and outboxes are taken up. */
  adopt(isNew: (address: string) => boolean): Promise<void> {
    return this.ledger.shelf.adopt(isNew);
  }

  /** Lets go of actors, abandoning any turn in progress. Resolves once all they did is durable. */
  release(isLeaving: (address: string) => boolean): Promise<void> {
    this.ledger.release(isLeaving, moved('The actor', 'unknown'));
    return this.ledger.books.writer.sync();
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
    const needsId = ownership !== undefined && isMessage(request) && request.id === undefined;
    const repeatable = needsId ? { ...request, id: retryId(this.run + ++this.calls) } : request;
    const resolve = (value: unknown): void => caller?.resolve(value);
    const fail = (error: unknown): void => this.ledger.complain(to, request.name, error, caller);
    if (ownership !== undefined && this.isOwn(to)) {
      const { ledger } = this;
      // A handler's own error can have any code, so what counts is whether the actor has gone.
      const reject = (error: unknown): void => {
        const isLost = ledger.failure !== undefined || !ownership.owns(to.address);
        if (isLost && isStoreError(error)) ownership.forward(repeatable).then(resolve, fail);
        else fail(error);
      };
      const retrying = {
        resolve,
        reject,
        get settled() {
          return caller?.settled;
        },
      };
      ledger.submit(repeatable, retrying, thread);
      return;
    }
    const carried = this.carry(repeatable).then(resolve, fail);
    if (!isMessage(request)) return;
    carried.then(() => {
      this.premises.portOf(thread).relieve(weightOf(request.payload));
      this.premises.portOf(thread).credit(to, 1);
    });
  }

  private async carry(request: Request): Promise<unknown> {
    const { to } = request;
    if (to.home === undefined) return this.ownership?.forward(request) ?? this.serve(request);
    if (this.courier !== undefined) return this.courier.carry(to.home.node, request);
    const text = `${quote(to.address)} lives on node ${quote(to.home.node)}, and this system has no way there. Connect the two nodes.`;
    throw new PostlaneError('UNREACHABLE', text, { delivery: 'not-sent' });
  }
}

const isStoreError = (error: unknown): boolean =>
  error instanceof PostlaneError && error.code.startsWith('STORE_');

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

function checkRequest(request: Request): void {
  const { kind, id, placing, parcels = [] } = request ?? {};
  const isSound =
    isWellFormed(request) &&
    REQUEST_KINDS.includes(kind) &&
    (kind !== 'outcome' || id !== undefined) &&
    (kind !== 'spawn' ||
      (Number.isSafeInteger(placing?.thread) && (placing?.thread as number) >= 0)) &&
    Array.isArray(parcels) &&
    parcels.every((each) => isWellFormed(each) && typeof each.stamp === 'string' && each.seq > 0);
  if (isSound) return;
  const text =
    'A peer sent a malformed request for a recoverable actor. Run the same release on both.';
  throw new PostlaneError('PROTOCOL_ERROR', text, { delivery: 'not-sent' });
}
