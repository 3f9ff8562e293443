import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import { GroupCommit, storeFailure } from '../../../mailboxes/recoverable/group-commit.ts';
import type { Store } from '../../../mailboxes/recoverable/store.ts';
import {
  type Departure,
  isMessage,
  locatorOf,
  type Request,
  requestFor,
  type StoredLocator,
  type TurnReport,
  weightOf,
} from '../protocol.ts';
import type { Tenancy } from './activations.ts';
import { Shelf } from './actor-cache.ts';
import type { Folio } from './actor-entry.ts';
import { Intake } from './admission.ts';
import { Clerk } from './batch-tracker.ts';
import { commitTurn } from './commit-turn.ts';
import { Dispatcher } from './delivery-loop.ts';
import type { Books, Premises } from './dependencies.ts';
import { RecordWriter } from './format.ts';
import { Expiry } from './id-expiry.ts';
import { NO_THREAD } from './message-queue.ts';
import { type Caller, Gate } from './output-gate.ts';
import type { Trials } from './poison-detector.ts';
import { TimerQueue } from './timer-queue.ts';

/**
 * On the main thread: the one writer of a store, and the owner of every recoverable actor's mail,
 * ids, timers and outbox. Each batch holds all that the ledger had entered when it closed, so
 * whatever a crash leaves is a state that the ledger was once in.
 */
export class Ledger {
  readonly books: Books;
  // Each of these calls only those before it, apart from the callbacks that it is given.
  readonly clerk: Clerk;
  readonly trials: Trials;
  readonly tenancy: Tenancy;
  readonly dispatcher: Dispatcher;
  readonly shelf: Shelf;
  readonly intake: Intake;
  /** The folios in the batch that is being committed. */
  private flushed: Folio[] = [];
  private readonly expiry: Expiry;

  constructor(store: Store, premises: Premises) {
    const writer = new GroupCommit(store, {
      closing: () => {
        this.expiry.closing();
        this.flushed = this.clerk.closeBatch();
      },
      durable: (ticket) => this.durable(ticket),
      failed: this.fail,
    });
    const run = randomBytes(9).toString('base64url');
    const timers = new TimerQueue(premises.stage.clock);
    this.books = { premises, writer, records: new RecordWriter(writer), timers, run, mailBytes: 0 };
    this.expiry = new Expiry(this.books);
    this.clerk = new Clerk(this.books, new Gate(writer, premises.options, this.fail), this.fail);
    this.dispatcher = new Dispatcher(this.clerk, {
      tryAdmit: (folio) => this.shelf.tryAdmit(folio),
      prepare: (folio) => this.shelf.prepare(folio),
    });
    this.trials = this.dispatcher.trials;
    this.tenancy = this.dispatcher.tenancy;
    this.shelf = new Shelf(this.clerk, this.dispatcher);
    this.intake = new Intake(this.clerk, this.dispatcher, this.shelf, this.expiry);
  }

  /** `thread` is the one whose room a message holds. It gets that back whatever happens. */
  submit(request: Request, caller: Caller | undefined, thread: number): void {
    const { kind, to } = request;
    if (this.clerk.failure !== undefined) this.refuse(request, caller, thread, this.clerk.failure);
    else if (kind === 'watch') this.clerk.watchers.add(to.address, request.name, caller as Caller);
    else if (kind === 'unwatch') {
      this.clerk.watchers.remove(to.address, request.name);
      caller?.resolve(undefined);
    } else if (kind === 'kill') {
      const folio = this.shelf.folios.get(to.address);
      if (folio !== undefined) this.tenancy.kill(folio);
      caller?.resolve(undefined);
    } else this.intake.take(this.shelf.folioOf(to.address), request, caller, thread);
  }

  commit(report: TurnReport, thread: number): void {
    const folio = this.tenancy.tenants.get(report.lease);
    if (folio === undefined) {
      for (const { to } of report.sends ?? []) this.clerk.credit(thread, to);
      return;
    }
    commitTurn(this, folio, report);
    this.dispatcher.advance(folio);
  }

  async settle(lease: number, target: StoredLocator | undefined): Promise<void> {
    const folio = this.tenancy.tenants.get(lease);
    if (folio === undefined) {
      const text =
        'This turn was abandoned, and nothing more of it takes effect. It will run again.';
      throw (
        this.clerk.failure ?? new PostlaneError('ACTOR_STOPPED', text, { delivery: 'not-sent' })
      );
    }
    if (target !== undefined) this.trials.invite(folio, target.address);
    if (target !== undefined && folio.outbox?.holds(target)) await folio.outbox.emptied(target);
    await this.books.writer.sync();
    if (folio.isDropped && target !== undefined) await this.settle(0, undefined);
  }

  depart(departure: Departure): void {
    const folio = this.tenancy.tenants.get(departure.lease);
    if (folio !== undefined) this.dispatcher.departed(folio, departure);
  }

  /** Resolves once all that has been submitted or committed is durable. */
  async sync(): Promise<void> {
    const passed = ({ address }: Folio): Promise<unknown> =>
      new Promise((resolve, reject) => {
        this.submit(requestFor('lookup', locatorOf(address)), { resolve, reject }, NO_THREAD);
      });
    await Promise.all([...this.intake.waiting].filter(({ intake }) => intake).map(passed));
    if (this.clerk.failure !== undefined) throw this.clerk.failure;
    await this.books.writer.sync();
  }

  /** Lets go of actors: calls that wait for them fail with `error`, and their stored mail stays. */
  release(isLeaving: (address: string) => boolean, error: PostlaneError): void {
    this.shelf.drop(isLeaving, error);
    this.clerk.watchers.release(isLeaving, error);
  }

  /** Takes no more work and lets go of every actor. What was entered is still committed. */
  end(error: PostlaneError): void {
    this.clerk.failure = error;
    this.dispatcher.isClosing = true;
    this.expiry.stop();
    this.release(() => true, error);
  }

  /** The store has failed, or this node has been fenced. Nothing in memory can be trusted. */
  readonly fail = (cause: unknown): void => {
    const error = storeFailure(cause);
    const isFirst = this.clerk.failure === undefined;
    this.clerk.failure ??= error;
    if (isFirst) this.books.premises.failed(error);
    this.clerk.gate.fail(
      new PostlaneError(error.code, error.message, { delivery: 'unknown', cause }),
    );
    if (!isFirst) return;
    this.end(error);
    this.clerk.repay();
  };

  private refuse(
    request: Request,
    caller: Caller | undefined,
    thread: number,
    cause: PostlaneError,
  ): void {
    const error = new PostlaneError(cause.code, cause.message, { delivery: 'not-sent', cause });
    if (caller || isMessage(request)) this.clerk.complain(request.to, request.name, error, caller);
    if (!isMessage(request) || thread === NO_THREAD) return;
    this.books.premises.portOf(thread).relieve(weightOf(request.payload));
    this.clerk.credit(thread, request.to);
  }

  private durable(ticket: number): void {
    this.clerk.gate.durable(ticket);
    if (this.clerk.failure !== undefined) return;
    for (const folio of this.flushed.splice(0)) {
      if (folio.isRetiring && !folio.isDropped && folio.canUnload) this.shelf.retire(folio);
    }
    this.dispatcher.resume();
    this.shelf.trim();
    this.shelf.admission.proceed();
    this.clerk.repay();
  }
}
