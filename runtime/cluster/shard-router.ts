import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Member, Survey } from '../../mailboxes/recoverable/postgres/membership.ts';
import { SHARDS, shardOf } from '../../mailboxes/recoverable/postgres/rows.ts';
import { monotonicNow } from '../../mailboxes/timers.ts';
import { quote } from '../messaging/quote.ts';
import { NO_THREAD } from '../persistence/coordinator/message-queue.ts';
import type { Caller } from '../persistence/coordinator/output-gate.ts';
import { isRetryId, retryId } from '../persistence/ids.ts';
import { isMessage, type Request } from '../persistence/protocol.ts';
import { RETRY_RETENTION_MS } from './retry-deduplication.ts';
import { type Call, Lane } from './shard-buffer.ts';
import type { Attempt, Destination } from './shard-host.ts';

/** What a router needs from the rest of its node. */
interface Surroundings {
  destinationOf(member: Member): Destination | undefined;
  /** Has the cluster surveyed soon. */
  hurry(): void;
  giveRoomBack(thread: number, request: Request): void;
}

/** Well short of how long receipts are kept, whatever the nodes' clocks say. */
const MAX_RETRY_MS = RETRY_RETENTION_MS / 2;

const CHANGES = ['delete', 'resend', 'discard'];
const changesData = (request: Request): boolean =>
  isMessage(request) || CHANGES.includes(request.kind);

/**
 * Takes this node's requests to the owners of their shards, itself included. It keeps each until it
 * is answered. When a shard changes hands or a link breaks, it makes all the shard's calls again in
 * their first order, and the owner's receipts drop those that had already taken effect.
 */
export class Router {
  private readonly surroundings: Surroundings;
  private readonly lanes = Array.from({ length: SHARDS }, (_, shard) => new Lane(shard));
  private readonly run = randomBytes(9).toString('base64url');
  private ids = 0;
  /** Time passed as of the last survey, which is close enough for `MAX_RETRY_MS`. */
  private now = 0;
  private lastSurvey = { at: Infinity, monotonic: monotonicNow() };
  private refusal: PostlaneError | undefined;

  constructor(surroundings: Surroundings) {
    this.surroundings = surroundings;
  }

  /** No message is waiting to be stored, and nobody for an answer. */
  get isIdle(): boolean {
    return this.pending().every(({ request, caller }) => !changesData(request) || caller.settled);
  }

  submit(given: Request, caller: Caller, thread: number): void {
    const needsId = given.id === undefined && changesData(given);
    const { kind, to, name, payload } = given;
    const request = needsId
      ? { kind, to, name, payload, id: retryId(this.run + ++this.ids) }
      : given;
    const lane = this.lanes[shardOf(to.address)];
    const call: Call = {
      request,
      caller,
      madeAt: this.now,
      thread: isMessage(request) ? thread : NO_THREAD,
      attempt: undefined,
      onSettled: undefined,
      previous: undefined,
      next: undefined,
    };
    lane.add(call);
    if (this.refusal !== undefined) this.fail(lane, call, this.refusal.code, this.refusal.message);
    else if (lane.destination === undefined) this.surroundings.hurry();
    else if (!lane.isResending) this.attempt(lane, call, lane.destination);
  }

  /** Resolves once every `tell` and `send` made so far has been stored, or has failed. */
  async sync(): Promise<void> {
    const settled = (call: Call): Promise<void> =>
      new Promise((resolve) => {
        const earlier = call.onSettled;
        call.onSettled = () => resolve(earlier?.());
      });
    const isOneWay = ({ request }: Call): boolean => isMessage(request) && request.kind !== 'ask';
    await Promise.all(this.pending().filter(isOneWay).map(settled));
  }

  surveyed({ members, leases, at }: Survey): void {
    const { surroundings } = this;
    if (this.refusal !== undefined) return;
    // The database's clock runs on while this machine sleeps, and the monotonic one never goes back.
    const monotonic = monotonicNow();
    this.now += Math.max(at - this.lastSurvey.at, monotonic - this.lastSurvey.monotonic);
    this.lastSurvey = { at, monotonic };
    const byId = new Map(members.map((member) => [member.id, member]));
    for (const lane of this.lanes) {
      const { owner, epoch } = leases[lane.shard];
      if (epoch !== lane.epoch) {
        this.pause(lane);
        lane.epoch = epoch;
        lane.isOver = false;
      }
      if (lane.destination !== undefined) continue;
      const member = lane.isOver ? undefined : byId.get(owner as string);
      lane.destination = member && surroundings.destinationOf(member);
      lane.resend((call) => this.resend(lane, call));
      if (lane.destination === undefined && lane.first !== undefined) surroundings.hurry();
    }
  }

  /** What was sent there may not have arrived. It is sent again after the next survey. */
  broken(destination: Destination): void {
    for (const lane of this.lanes) if (lane.destination === destination) this.pause(lane);
    this.surroundings.hurry();
  }

  /** Fails every call, now and from now on. */
  close(error: PostlaneError): void {
    this.refusal ??= error;
    for (const lane of this.lanes) {
      lane.destination = undefined;
      for (let call = lane.first; call !== undefined; call = lane.first) {
        const isOver = call.request.kind === 'watch' && error.code === 'SYSTEM_STOPPED';
        if (isOver) this.settle(lane, call, false, 'stopped');
        else this.fail(lane, call, error.code, error.message);
      }
    }
  }

  /**
   * Only for an attempt. No other try of the call can still be on its way, so its receipt may go.
   * That of a call which is given up is left to expire.
   */
  answered(lane: Lane, call: Call, failed: boolean, value: unknown): void {
    const { id } = call.request;
    if (id !== undefined && isRetryId(id)) lane.destination?.forget(id);
    this.settle(lane, call, failed, value);
  }

  /** Only for an attempt. Answers to the lane's other attempts are still good. */
  moved(lane: Lane): void {
    lane.destination = undefined;
    lane.isOver = true;
    this.surroundings.hurry();
  }

  private settle(lane: Lane, call: Call, failed: boolean, value: unknown): void {
    const { request, caller, thread } = call;
    lane.remove(call);
    call.attempt = undefined;
    if (failed) caller.reject(value);
    else caller.resolve(value);
    call.onSettled?.();
    if (thread !== NO_THREAD) this.surroundings.giveRoomBack(thread, request);
  }

  private pending(): Call[] {
    return this.lanes.flatMap((lane) => lane.list());
  }

  private pause(lane: Lane): void {
    lane.destination = undefined;
    for (const call of lane.list()) call.attempt &&= STALE;
  }

  private resend(lane: Lane, call: Call): void {
    if (call.caller.settled) this.settle(lane, call, false, undefined);
    else if (this.now - call.madeAt > MAX_RETRY_MS && changesData(call.request)) {
      const text = `No node has answered for ${quote(call.request.to.address)} in 12 hours. Check that its owner can be reached.`;
      this.fail(lane, call, 'UNREACHABLE', text);
    } else if (lane.destination !== undefined) this.attempt(lane, call, lane.destination);
  }

  private attempt(lane: Lane, call: Call, destination: Destination): void {
    call.attempt = new Try(this, lane, call);
    destination.take(call.attempt);
  }

  private fail(lane: Lane, call: Call, code: PostlaneError['code'], text: string): void {
    const delivery = call.attempt === undefined ? 'not-sent' : 'unknown';
    this.settle(lane, call, true, new PostlaneError(code, text, { delivery }));
  }
}

/** In place of an attempt whose answer no longer counts. */
const STALE = {} as Attempt;

class Try implements Attempt {
  readonly request: Request;
  readonly shard: number;
  readonly epoch: number;
  private readonly router: Router;
  private readonly lane: Lane;
  private readonly call: Call;

  constructor(router: Router, lane: Lane, call: Call) {
    this.request = call.request;
    this.shard = lane.shard;
    this.epoch = lane.epoch;
    this.router = router;
    this.lane = lane;
    this.call = call;
  }

  get settled(): boolean {
    return this.call.caller.settled ?? false;
  }

  takeRoom(): number {
    const { call } = this;
    if (call.attempt !== this) return NO_THREAD;
    const { thread } = call;
    call.thread = NO_THREAD;
    return thread;
  }

  answer(failed: boolean, value: unknown): void {
    if (this.call.attempt === this) this.router.answered(this.lane, this.call, failed, value);
  }

  moved(): void {
    if (this.call.attempt === this) this.router.moved(this.lane);
  }
}
