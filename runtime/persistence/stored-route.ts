import { randomUUID } from 'node:crypto';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { type Command, Route } from '../actor/route.ts';
import { DEFAULT_CAPACITY } from '../mailboxes/specs.ts';
import { type Ask, DEFAULT_TIMEOUT_MS } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import type { CallOptions, EndReason, MessageId, Outcome } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import { type EndSource, type Watcher, WatcherSet } from '../messaging/watcher-set.ts';
import type { Job, JobTarget } from '../patterns/job.ts';
import type { PersistenceClient } from './client.ts';
import { storedJob } from './fan-in-job.ts';
import { checkId, idOf } from './ids.ts';
import { isMessage, locatorOf, type Request, requestFor, type StoredLocator } from './protocol.ts';

/** A caller's wait for the coordinator, which gives an ask's reply as bytes. */
class Answer implements Reply {
  private readonly ask: Ask;
  private readonly client: PersistenceClient;

  constructor(ask: Ask, client: PersistenceClient) {
    this.ask = ask;
    this.client = client;
  }

  get settled(): boolean {
    return this.ask.settled;
  }

  resolve(value: unknown): void {
    const { ask } = this;
    try {
      ask.resolve(
        ask.awaits === 'reply'
          ? this.client.storedSerializer.unpack(value as Uint8Array)
          : undefined,
      );
    } catch (error) {
      ask.reject(error);
    }
  }

  reject(error: unknown): void {
    this.ask.reject(error);
  }

  forgetWhenSettled(): void {
    this.ask.onSettled(() => this.client.coordinator.forget(this, this.ask));
  }
}

/** An unwatch fails only when the coordinator, or the way there, has gone and taken the watch along. */
const IGNORED: Reply = { resolve() {}, reject() {} };

/** One thread's way to a recoverable actor, wherever it runs: through the coordinator. */
export class StoredRoute extends Route implements JobTarget, EndSource {
  /** Its `home` is set only for an actor of another node. */
  to: StoredLocator;
  /** Messages that the coordinator has and the actor has not finished. */
  count = 0;
  /** Messages in turns that have not ended. */
  reserved = 0;
  /** The client holds this route, so that its count is not collected. */
  isHeld = false;
  readonly client: PersistenceClient;
  private isAdmitting = false;
  /** Sends in turns, which wait until the room they have taken is really there. */
  private overdrawn: Set<Ask> | undefined = undefined;
  private watchers: WatcherSet | undefined = undefined;
  /** What the coordinator calls their watch. */
  private watchName: string | undefined = undefined;

  constructor(client: PersistenceClient, to: StoredLocator) {
    super(client.runtime.env);
    this.client = client;
    this.to = to;
  }

  get address(): string {
    return this.to.address;
  }

  get load(): number {
    return this.count + this.reserved;
  }

  locate(): StoredLocator {
    const { address, capacity, home } = this.to;
    return locatorOf(address, capacity, home?.node ?? this.client.node);
  }

  command({ type }: Command): void {
    // A sibling's restart has nothing to renew: the stored state is the actor.
    if (type === 'stop' || type === 'kill')
      this.client.submit(requestFor(type, this.to), undefined);
  }

  watch(watcher: Watcher): () => void {
    this.watchers ??= new WatcherSet(this);
    return this.watchers.watch(watcher);
  }

  /** One watch at the coordinator serves all of this thread's watchers. */
  subscribe(): void {
    const name = randomUUID();
    // An unwatch is answered too.
    const end = (reason: EndReason): void => {
      if (this.watchName === name) this.watchers?.fire(reason);
    };
    this.watchName = name;
    this.client
      .call<EndReason>(requestFor('watch', this.to, name))
      .then(end, () => end(this.to.home ? 'unreachable' : 'failed'));
  }

  unsubscribe(): void {
    const name = this.watchName;
    this.watchName = undefined;
    this.client.submit(requestFor('unwatch', this.to, name), IGNORED);
  }

  override submit(
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    const id = options?.id === undefined ? undefined : idOf(options.id);
    const packed = this.client.storedSerializer.packPayload(payload);
    return this.post(name, packed, id, options, wantsReply);
  }

  /** `submit` for a payload and an id that are already encoded. */
  post(
    name: string,
    payload: Uint8Array,
    id: string | undefined,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    const request: Request = { kind: wantsReply ? 'ask' : 'send', to: this.to, name, payload, id };
    return this.submitConfirmed(request, name, options, wantsReply);
  }

  override admit(): void {
    const { overdrawn } = this;
    if (overdrawn !== undefined && !this.isOverdrawn) {
      this.overdrawn = undefined;
      for (const ask of overdrawn) ask.resolve(undefined);
    }
    // The coordinator may give room back from within an offer.
    if (this.waiting === undefined || this.isAdmitting) return;
    this.isAdmitting = true;
    super.admit();
    this.isAdmitting = false;
  }

  override isWaitingForRoom(ask: Ask): boolean {
    return super.isWaitingForRoom(ask) || this.overdrawn?.has(ask) === true;
  }

  /** Throws unless a `tell` would find room now. */
  checkRoom(): void {
    if (this.load >= this.capacity) throw this.refusal();
  }

  /** For a turn's send, already counted in `reserved`. Resolves once the mailbox has room for it. */
  awaitRoom(name: string, options: CallOptions | undefined): Promise<unknown> {
    if (!this.isOverdrawn) return this.client.pace();
    const ask = this.client.outside(() => this.begin(name, options, 'room'));
    this.overdrawn ??= new Set();
    const overdrawn = this.overdrawn.add(ask);
    ask.onSettled(() => overdrawn.delete(ask));
    return ask.promise;
  }

  override async outcome(id: MessageId): Promise<Outcome> {
    checkId('outcome', id);
    const request = { ...requestFor('outcome', this.to), id: idOf(id) };
    const outcome = await this.client.call<Outcome>(request);
    const { storedSerializer } = this.client;
    const unpack = (value: unknown): unknown => storedSerializer.unpack(value as Uint8Array);
    if (outcome.status === 'done') return { status: 'done', reply: unpack(outcome.reply) };
    return outcome.status === 'failed'
      ? { status: 'failed', error: unpack(outcome.error) }
      : outcome;
  }

  job(where: string, name: string): Job {
    return storedJob(where, this, name);
  }

  override async stop(options?: { timeoutMs?: number }): Promise<void> {
    this.checkNotOwn('stop');
    return super.stop(options);
  }

  override async delete(): Promise<void> {
    this.checkNotOwn('delete');
    const { clock } = this.env;
    // The first kill may only make room for the calls that are ahead of the delete.
    const kill = (): void => {
      cancel = clock.after(DEFAULT_TIMEOUT_MS, kill);
      this.command({ type: 'kill' });
    };
    let cancel = clock.after(DEFAULT_TIMEOUT_MS, kill);
    try {
      await this.client.outside(() => {
        const ask = this.begin('delete', undefined, 'confirmation');
        // It needs no room, but keeps its place among the calls that wait for some.
        this.wait(requestFor('delete', this.to), ask);
        return ask.promise;
      });
    } finally {
      cancel();
    }
  }

  /** A turn cannot wait for its own actor. */
  checkNotOwn(what: string): void {
    if (this.client.runningRoute() !== this) return;
    throw new PostlaneError(
      'DEADLOCK',
      `${quote(this.address)} awaits its own ${what}, which cannot begin until this turn ends. Use \`tell\` or \`this.stop()\` instead.`,
      { delivery: 'not-sent' },
    );
  }

  protected override checkId(id: MessageId): void {
    checkId('send or ask', id);
  }

  protected offer(name: string, payload: unknown): boolean {
    this.client.checkStore();
    return this.hasRoom() && this.offerHeld(this.hold(name, payload), name, undefined);
  }

  protected hold(name: string, value: unknown): Request {
    const payload = this.client.storedSerializer.packPayload(value);
    return { kind: 'tell', to: this.to, name, payload, id: undefined };
  }

  override unhold(request: Request): { payload: unknown } | undefined {
    if (!isMessage(request)) return undefined;
    return { payload: this.client.storedSerializer.unpack(request.payload) };
  }

  protected offerHeld(request: Request, _name: string, ask: Ask | undefined): boolean {
    const { client } = this;
    if (request.kind === 'delete') {
      client.submit(request, ask);
      return true;
    }
    if (!this.hasRoom()) return false;
    const answer = ask && new Answer(ask, client);
    client.charge(this, request.payload);
    client.coordinator.submit(request, answer);
    if (answer && client.runtime.thread !== 0) answer.forgetWhenSettled();
    return true;
  }

  protected override explainFull(): string {
    if (this.load >= this.capacity) return super.explainFull();
    return (
      `This thread has sent more than the store has yet written, so ${quote(this.address)} has no room.\n` +
      'Use `await ref.send(…)` to wait for room.'
    );
  }

  private get capacity(): number {
    return this.to.capacity ?? DEFAULT_CAPACITY;
  }

  /** Turns that hold all the room between them must not wait for one another. */
  private get isOverdrawn(): boolean {
    return this.count > 0 && this.load > this.capacity;
  }

  protected override paced(ask: Ask): Promise<unknown> {
    return this.client.pace().then(() => ask.promise);
  }

  private hasRoom(): boolean {
    return this.load < this.capacity && this.client.hasRoomFor(this);
  }
}
