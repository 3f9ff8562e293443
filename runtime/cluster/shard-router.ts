import { randomBytes } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Member, Survey } from '../../mailboxes/recoverable/postgres/membership.ts';
import { SHARDS, shardOf } from '../../mailboxes/recoverable/postgres/rows.ts';
import { monotonicNow } from '../../mailboxes/timers.ts';
import { quote } from '../messaging/quote.ts';
import { NO_THREAD } from '../persistence/coordinator/message-queue.ts';
import type { StoredReply } from '../persistence/coordinator/output-gate.ts';
import { isRetryId, retryId } from '../persistence/ids.ts';
import { isMessage, type Request } from '../persistence/protocol.ts';
import { RETRY_RETENTION_MS } from './retry-deduplication.ts';
import { type Call, ShardBuffer } from './shard-buffer.ts';
import type { Attempt, Destination } from './shard-host.ts';

/** What a router needs from the rest of its node. */
interface RouterDependencies {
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
export class ShardRouter {
  private readonly deps: RouterDependencies;
  private readonly buffers = Array.from({ length: SHARDS }, (_, shard) => new ShardBuffer(shard));
  private readonly run = randomBytes(9).toString('base64url');
  private ids = 0;
  /** Time passed as of the last survey, which is close enough for `MAX_RETRY_MS`. */
  private now = 0;
  private lastSurvey = { at: Infinity, monotonic: monotonicNow() };
  private refusal: PostlaneError | undefined;

  constructor(deps: RouterDependencies) {
    this.deps = deps;
  }

  /** No message is waiting to be stored, and nobody for an answer. */
  get isIdle(): boolean {
    return this.pending().every(({ request, caller }) => !changesData(request) || caller.settled);
  }

  submit(given: Request, caller: StoredReply, thread: number): void {
    const needsId = given.id === undefined && changesData(given);
    const { kind, to, name, payload } = given;
    const request = needsId
      ? { kind, to, name, payload, id: retryId(this.run + ++this.ids) }
      : given;
    const buffer = this.buffers[shardOf(to.address)];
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
    buffer.add(call);
    if (this.refusal !== undefined)
      this.fail(buffer, call, this.refusal.code, this.refusal.message);
    else if (buffer.destination === undefined) this.deps.hurry();
    else if (!buffer.isResending) this.attempt(buffer, call, buffer.destination);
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
    const { deps } = this;
    if (this.refusal !== undefined) return;
    // The database's clock runs on while this machine sleeps, and the monotonic one never goes back.
    const monotonic = monotonicNow();
    this.now += Math.max(at - this.lastSurvey.at, monotonic - this.lastSurvey.monotonic);
    this.lastSurvey = { at, monotonic };
    const byId = new Map(members.map((member) => [member.id, member]));
    for (const buffer of this.buffers) {
      const { owner, epoch } = leases[buffer.shard];
      if (epoch !== buffer.epoch) {
        this.pause(buffer);
        buffer.epoch = epoch;
        buffer.isOver = false;
      }
      if (buffer.destination !== undefined) continue;
      const member = buffer.isOver ? undefined : byId.get(owner as string);
      buffer.destination = member && deps.destinationOf(member);
      buffer.resend((call) => this.resend(buffer, call));
      if (buffer.destination === undefined && buffer.first !== undefined) deps.hurry();
    }
  }

  /** What was sent there may not have arrived. It is sent again after the next survey. */
  broken(destination: Destination): void {
    for (const buffer of this.buffers) if (buffer.destination === destination) this.pause(buffer);
    this.deps.hurry();
  }

  /** Fails every call, now and from now on. */
  close(error: PostlaneError): void {
    this.refusal ??= error;
    for (const buffer of this.buffers) {
      buffer.destination = undefined;
      for (let call = buffer.first; call !== undefined; call = buffer.first) {
        const isOver = call.request.kind === 'watch' && error.code === 'SYSTEM_STOPPED';
        if (isOver) this.settle(buffer, call, false, 'stopped');
        else this.fail(buffer, call, error.code, error.message);
      }
    }
  }

  /**
   * Only for an attempt. No other try of the call can still be on its way, so its receipt may go.
   * That of a call which is given up is left to expire.
   */
  answered(buffer: ShardBuffer, call: Call, failed: boolean, value: unknown): void {
    const { id } = call.request;
    if (id !== undefined && isRetryId(id)) buffer.destination?.forget(id);
    this.settle(buffer, call, failed, value);
  }

  /** Only for an attempt. Answers to the lane's other attempts are still good. */
  moved(buffer: ShardBuffer): void {
    buffer.destination = undefined;
    buffer.isOver = true;
    this.deps.hurry();
  }

  private settle(buffer: ShardBuffer, call: Call, failed: boolean, value: unknown): void {
    const { request, caller, thread } = call;
    buffer.remove(call);
    call.attempt = undefined;
    // Room goes first, so a caller on a worker that has its answer also sees its room.
    if (thread !== NO_THREAD) this.deps.giveRoomBack(thread, request);
    if (failed) caller.reject(value);
    else caller.resolve(value);
    call.onSettled?.();
  }

  private pending(): Call[] {
    return this.buffers.flatMap((buffer) => buffer.list());
  }

  private pause(buffer: ShardBuffer): void {
    buffer.destination = undefined;
    for (const call of buffer.list()) call.attempt &&= STALE;
  }

  private resend(buffer: ShardBuffer, call: Call): void {
    if (call.caller.settled) this.settle(buffer, call, false, undefined);
    else if (this.now - call.madeAt > MAX_RETRY_MS && changesData(call.request)) {
      const text = `No node has answered for ${quote(call.request.to.address)} in 12 hours. Check that its owner can be reached.`;
      this.fail(buffer, call, 'UNREACHABLE', text);
    } else if (buffer.destination !== undefined) this.attempt(buffer, call, buffer.destination);
  }

  private attempt(buffer: ShardBuffer, call: Call, destination: Destination): void {
    call.attempt = new Try(this, buffer, call);
    destination.take(call.attempt);
  }

  private fail(buffer: ShardBuffer, call: Call, code: PostlaneError['code'], text: string): void {
    const delivery = call.attempt === undefined ? 'not-sent' : 'unknown';
    this.settle(buffer, call, true, new PostlaneError(code, text, { delivery }));
  }
}

/** In place of an attempt whose answer no longer counts. */
const STALE = {} as Attempt;

class Try implements Attempt {
  readonly request: Request;
  readonly shard: number;
  readonly epoch: number;
  private readonly router: ShardRouter;
  private readonly buffer: ShardBuffer;
  private readonly call: Call;

  constructor(router: ShardRouter, buffer: ShardBuffer, call: Call) {
    this.request = call.request;
    this.shard = buffer.shard;
    this.epoch = buffer.epoch;
    this.router = router;
    this.buffer = buffer;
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
    if (this.call.attempt === this) this.router.answered(this.buffer, this.call, failed, value);
  }

  moved(): void {
    if (this.call.attempt === this) this.router.moved(this.buffer);
  }
}
