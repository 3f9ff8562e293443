import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import { GroupCommit, storeFailure } from '../../../mailboxes/recoverable/group-commit.ts';
import type { Store } from '../../../mailboxes/recoverable/store.ts';
import {
  type Deactivation,
  isMessage,
  locatorOf,
  type Request,
  requestFor,
  type StoredLocator,
  type TurnReport,
  weightOf,
} from '../protocol.ts';
import type { Activations } from './activations.ts';
import { ActorCache } from './actor-cache.ts';
import type { ActorEntry } from './actor-entry.ts';
import { Admission } from './admission.ts';
import { BatchTracker } from './batch-tracker.ts';
import { commitTurn } from './commit-turn.ts';
import { DeliveryLoop } from './delivery-loop.ts';
import type { CoordinatorContext, CoordinatorDependencies } from './dependencies.ts';
import { RecordWriter } from './format.ts';
import { IdExpiry } from './id-expiry.ts';
import { NO_THREAD } from './message-queue.ts';
import { OutputGate, type StoredReply } from './output-gate.ts';
import type { PoisonDetector } from './poison-detector.ts';
import { TimerQueue } from './timer-queue.ts';

/**
 * On the main thread: the one writer of a store, and the owner of every recoverable actor's mail,
 * ids, timers and outbox. Each batch holds all that the coordinator had entered when it closed, so
 * whatever a crash leaves is a state that the coordinator was once in.
 */
export class StoreCoordinator {
  readonly context: CoordinatorContext;
  // Each of these calls only those before it, apart from the callbacks that it is given.
  readonly tracker: BatchTracker;
  readonly poisonDetector: PoisonDetector;
  readonly activations: Activations;
  readonly deliveryLoop: DeliveryLoop;
  readonly cache: ActorCache;
  readonly admission: Admission;
  /** The entries in the batch that is being committed. */
  private flushed: ActorEntry[] = [];
  private readonly expiry: IdExpiry;

  constructor(store: Store, deps: CoordinatorDependencies) {
    const writer = new GroupCommit(store, {
      closing: () => {
        this.expiry.closing();
        this.flushed = this.tracker.closeBatch();
      },
      durable: (ticket) => this.durable(ticket),
      failed: this.fail,
    });
    const run = randomBytes(9).toString('base64url');
    const timers = new TimerQueue(deps.env.clock);
    this.context = { deps, writer, records: new RecordWriter(writer), timers, run, mailBytes: 0 };
    this.expiry = new IdExpiry(this.context);
    this.tracker = new BatchTracker(
      this.context,
      new OutputGate(writer, deps.options, this.fail),
      this.fail,
    );
    this.deliveryLoop = new DeliveryLoop(this.tracker, {
      tryAdmit: (entry) => this.cache.tryAdmit(entry),
      prepare: (entry) => this.cache.prepare(entry),
    });
    this.poisonDetector = this.deliveryLoop.poisonDetector;
    this.activations = this.deliveryLoop.activations;
    this.cache = new ActorCache(this.tracker, this.deliveryLoop);
    this.admission = new Admission(this.tracker, this.deliveryLoop, this.cache, this.expiry);
  }

  /** `thread` is the one whose room a message holds. It gets that back whatever happens. */
  submit(request: Request, caller: StoredReply | undefined, thread: number): void {
    const { kind, to } = request;
    if (this.tracker.failure !== undefined)
      this.refuse(request, caller, thread, this.tracker.failure);
    else if (kind === 'watch')
      this.tracker.watchers.add(to.address, request.name, caller as StoredReply);
    else if (kind === 'unwatch') {
      this.tracker.watchers.remove(to.address, request.name);
      caller?.resolve(undefined);
    } else if (kind === 'kill') {
      const entry = this.cache.entries.get(to.address);
      if (entry !== undefined) this.activations.kill(entry);
      caller?.resolve(undefined);
    } else this.admission.take(this.cache.entryOf(to.address), request, caller, thread);
  }

  commit(report: TurnReport, thread: number): void {
    const entry = this.activations.active.get(report.activationId);
    if (entry === undefined) {
      for (const { to } of report.sends ?? []) this.tracker.credit(thread, to);
      return;
    }
    commitTurn(this, entry, report);
    this.deliveryLoop.advance(entry);
  }

  async settle(activationId: number, target: StoredLocator | undefined): Promise<void> {
    const entry = this.activations.active.get(activationId);
    if (entry === undefined) {
      const text =
        'This turn was abandoned, and nothing more of it takes effect. It will run again.';
      throw (
        this.tracker.failure ?? new PostlaneError('ACTOR_STOPPED', text, { delivery: 'not-sent' })
      );
    }
    if (target !== undefined) this.poisonDetector.allowCallee(entry, target.address);
    if (target !== undefined && entry.outbox?.holds(target)) await entry.outbox.emptied(target);
    await this.context.writer.sync();
    if (entry.isDropped && target !== undefined) await this.settle(0, undefined);
  }

  deactivate(deactivation: Deactivation): void {
    const { activationId, isSending } = deactivation;
    const entry = this.activations.active.get(activationId);
    if (entry === undefined) return;
    if (isSending) {
      const sent = this.context.deps.portOf(entry.thread).whenSent(activationId);
      this.tracker.watchers.holdBack(entry.address, sent);
    }
    this.deliveryLoop.deactivated(entry, deactivation);
  }

  /** Resolves once all that has been submitted or committed is durable. */
  async sync(): Promise<void> {
    const passed = ({ address }: ActorEntry): Promise<unknown> =>
      new Promise((resolve, reject) => {
        this.submit(requestFor('lookup', locatorOf(address)), { resolve, reject }, NO_THREAD);
      });
    await Promise.all([...this.admission.waiting].filter(({ pending }) => pending).map(passed));
    if (this.tracker.failure !== undefined) throw this.tracker.failure;
    await this.context.writer.sync();
  }

  /** Lets go of actors: calls that wait for them fail with `error`, and their stored mail stays. */
  release(isLeaving: (address: string) => boolean, error: PostlaneError): void {
    this.cache.drop(isLeaving, error);
    this.tracker.watchers.release(isLeaving, error);
  }

  /** Takes no more work and lets go of every actor. What was entered is still committed. */
  end(error: PostlaneError): void {
    this.tracker.failure = error;
    this.deliveryLoop.isClosing = true;
    this.expiry.stop();
    this.release(() => true, error);
  }

  /** The store has failed, or this node has been fenced. Nothing in memory can be trusted. */
  readonly fail = (cause: unknown): void => {
    const error = storeFailure(cause);
    const isFirst = this.tracker.failure === undefined;
    this.tracker.failure ??= error;
    if (isFirst) this.context.deps.failed(error);
    this.tracker.gate.fail(
      new PostlaneError(error.code, error.message, { delivery: 'unknown', cause }),
    );
    if (!isFirst) return;
    this.end(error);
    this.tracker.returnCredit();
  };

  private refuse(
    request: Request,
    caller: StoredReply | undefined,
    thread: number,
    cause: PostlaneError,
  ): void {
    const error = new PostlaneError(cause.code, cause.message, { delivery: 'not-sent', cause });
    if (caller || isMessage(request))
      this.tracker.reportError(request.to, request.name, error, caller);
    if (!isMessage(request) || thread === NO_THREAD) return;
    this.context.deps.portOf(thread).releaseBytes(weightOf(request.payload));
    this.tracker.credit(thread, request.to);
  }

  private durable(ticket: number): void {
    this.tracker.gate.durable(ticket);
    if (this.tracker.failure !== undefined) return;
    for (const entry of this.flushed.splice(0)) {
      if (entry.isRetiring && !entry.isDropped && entry.canUnload) this.cache.retire(entry);
    }
    this.deliveryLoop.resume();
    this.cache.trim();
    this.cache.loadLimit.proceed();
    this.tracker.returnCredit();
  }
}
