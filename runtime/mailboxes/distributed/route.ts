import type { CloseReason, Loss } from '../../../mailboxes/distributed/index.ts';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import { queueMicrotask } from '../../../mailboxes/timers.ts';
import { type Command, Route } from '../../actor/route.ts';
import type { Ask } from '../../messaging/ask.ts';
import { quote } from '../../messaging/quote.ts';
import type { CallOptions } from '../../messaging/ref-types.ts';
import type { Encoded } from '../../messaging/serializer.ts';
import type { Watcher } from '../../messaging/watcher-set.ts';
import { rejectWaiting, type SessionEnd, unreachable } from '../../remote/outbound-session.ts';
import type { Backlog } from '../../threads/mail-in-transit.ts';
import * as layout from './format.ts';
import { configOf, lifeOf, type QueueLocator } from './locator.ts';
import { MailboxProducer } from './producer.ts';
import type { QueueRegistry } from './registry.ts';

/** The way to the actor itself, past its queue. */
export interface Control extends Pick<Route, 'command' | 'watch'> {
  /** `MailboxConsumer.catchUp`, for an actor of this node. */
  catchUp?(): Promise<void>;
}

const DISMISSED = {
  reason: 'reset',
  detail: 'its queue no longer counts this node among its senders',
} as const;
const EVERYTHING = { first: 0, records: Infinity };

/** On the main thread, the route to a `distributed` actor: this node's producer for its queue. */
export class DistributedRoute extends Route implements Backlog {
  readonly locator: QueueLocator;
  private readonly queues: QueueRegistry;
  private readonly control: Control;
  private readonly config: ReturnType<typeof configOf>;
  private sending: MailboxProducer | undefined = undefined;
  private unwatch: (() => void) | undefined = undefined;
  private hasEnded = false;
  /** A stop has been asked for, so later messages are dead letters. */
  private isStopping = false;
  private isCutOff = false;
  /** While a stop has yet to leave: how many records must be enqueued first. */
  private stopAfter: number | undefined = undefined;

  constructor(queues: QueueRegistry, locator: QueueLocator, control: Control) {
    super(queues.env);
    this.queues = queues;
    this.locator = locator;
    this.control = control;
    this.config = configOf(locator);
  }

  get address(): string {
    return this.locator.address;
  }

  get load(): number {
    return this.sending?.producer.outstanding ?? 0;
  }

  override get isGone(): boolean {
    return this.hasEnded;
  }

  /** False while messages would be lost with this node, and their actor can be reached. */
  get isIdle(): boolean {
    return this.load === 0 || this.isCutOff;
  }

  get route(): Route {
    return this;
  }

  async whenPassed(): Promise<void> {
    if (!this.isCutOff) await this.sending?.whenEnqueued();
    await this.control.catchUp?.();
  }

  locate(): QueueLocator {
    return this.locator;
  }

  command(command: Command): void {
    if (command.type !== 'stop') this.control.command(command);
    else {
      this.refuseLaterMail();
      this.stopAfter ??= this.sending?.producer.published ?? 0;
      this.sendStop();
    }
  }

  watch(watcher: Watcher): () => void {
    return this.control.watch(watcher);
  }

  override submit(
    name: string,
    payload: unknown,
    options: CallOptions | undefined,
    wantsReply: boolean,
  ): Promise<unknown> {
    const isPlain = !wantsReply && options === undefined && this.waiting === undefined;
    if (isPlain && !this.isClosed && this.offer(name, payload)) {
      return this.sending?.shareEnqueue(name, this.beginSend) ?? this.env.scheduler.pace();
    }
    return this.submitConfirmed(this.hold(name, payload), name, options, wantsReply);
  }

  override forget(ask: Ask): void {
    this.sending?.asks.delete(ask);
    this.queues.replies.forget(ask);
  }

  /** The session with the actor's node has ended. What is queued stays, in case it returns. */
  sessionEnded(sessionEnd: SessionEnd): void {
    const { sending } = this;
    if (sending === undefined || this.config.isLasting) return;
    const needsHome = this.config.settings.algorithm !== 'quorum';
    const errorFor = ({ name }: Ask): Error =>
      unreachable(this.describe(name), sessionEnd, 'unknown');
    for (const ask of needsHome ? sending.callsWithin(EVERYTHING) : [...sending.asks]) {
      ask.reject(errorFor(ask));
    }
    if (!needsHome) return;
    this.isCutOff = true;
    rejectWaiting(this, sessionEnd);
  }

  /** Gives up an idle lane. Under `quorum` a new producer could overtake the old, so it stays. */
  closeIfIdle(): void {
    const { sending } = this;
    if (sending?.isIdle && this.config.settings.algorithm !== 'quorum') sending.producer.close();
  }

  protected offer(name: string, payload: unknown): boolean {
    if (this.isClosed) {
      this.env.deadLetter(this.address, name, payload, undefined);
      return true;
    }
    return this.write(layout.TELL, name, payload);
  }

  protected hold(name: string, payload: unknown): Encoded {
    const held = this.queues.values.encode(name, payload, 'payload');
    this.checkSize(held.name.length + held.value.length);
    return held;
  }

  override unhold({ value }: Encoded): { payload: unknown } {
    return { payload: this.queues.values.decoder.decode(value) };
  }

  protected offerHeld(held: Encoded, name: string, ask: Ask): boolean {
    const { values, replies } = this.queues;
    const isSend = ask.awaits === 'confirmation';
    if (this.isClosed) {
      const payload = values.decoder.decode(held.value);
      this.env.deadLetter(this.address, name, payload, isSend ? undefined : ask);
      ask.resolve(undefined);
      return true;
    }
    const sending = this.sending ?? this.join();
    const { producer } = sending;
    const value = isSend ? held.value : Buffer.concat([held.value, replies.returnAddress]);
    const headerBytes = isSend ? layout.TELL_HEADER_BYTES : layout.ASK_HEADER_BYTES;
    const offset = values.writeEncoded(producer, headerBytes, { name: held.name, value });
    if (offset < 0) return false;
    producer.memory.bytes[offset] = isSend ? layout.TELL : layout.ASK;
    if (!isSend) {
      replies.await(ask);
      ask.position = producer.published;
      sending.asks.add(ask);
      producer.memory.view.setFloat64(offset + layout.TICKET, ask.ticket, true);
    }
    producer.publish(values.length);
    if (isSend) sending.awaitEnqueue(ask);
    return true;
  }

  protected override explainFull(): string {
    return (
      `${quote(this.address)} has ${this.load} unhandled messages from this node.\n` +
      "Use `await ref.send(…)` to wait for room, or raise the mailbox's capacity or capacityBytes."
    );
  }

  private get isClosed(): boolean {
    return this.hasEnded || this.isStopping;
  }

  /** It would pass a stop that waits to leave. A queue that outlasts its actor still takes it. */
  private refuseLaterMail(): void {
    if (this.isStopping || this.config.isLasting) return;
    this.isStopping = true;
    this.watch((reason) => {
      // The stop may have been lost.
      if (reason === 'unreachable') this.isStopping = false;
    });
  }

  private readonly beginSend = (name: string): Ask => this.begin(name, undefined, 'confirmation');

  private write(kind: number, name: string, payload: unknown): boolean {
    const { values } = this.queues;
    const { producer } = this.sending ?? this.join();
    const offset = values.write(producer, layout.TELL_HEADER_BYTES, name, payload, 'payload');
    this.checkSize(values.length);
    if (offset < 0) return false;
    producer.memory.bytes[offset] = kind;
    producer.publish(values.length);
    return true;
  }

  private checkSize(bytes: number): void {
    if (bytes <= layout.MAX_RECORD_BYTES) return;
    const text = `A message of ${bytes} bytes is too large for ${quote(this.address)}, whose distributed mailbox takes ${layout.MAX_RECORD_BYTES}. Send it in pieces.`;
    throw new PostlaneError('MESSAGE_TOO_LARGE', text, { delivery: 'not-sent' });
  }

  /**
   * A stop follows this node's messages through the queue, unless the queue might lose it. It waits
   * until they are confirmed, or it could close the queue on sends that it had in fact handled.
   */
  private sendStop(): void {
    const { stopAfter } = this;
    const producer = this.sending?.producer;
    if (stopAfter === undefined || (producer && producer.enqueued < stopAfter)) return;
    if (!producer || this.config.settings.allowLoss) this.control.command({ type: 'stop' });
    else if (!this.write(layout.STOP, lifeOf(this.locator), undefined)) return;
    this.stopAfter = undefined;
  }

  private join(): MailboxProducer {
    const { config, queues } = this;
    this.keepWatch();
    const sending: MailboxProducer = new MailboxProducer(
      (listener) => queues.produce(this, config, listener),
      {
        progress: () => {
          this.isCutOff = false;
          this.keepWatch();
          this.sendStop();
        },
        room: () => {
          this.sendStop();
          this.admit();
        },
        lost: (loss) => this.lose(sending, loss),
        closed: (reason) => {
          this.unwatch?.();
          this.unwatch = undefined;
          queues.producing.delete(this);
          this.leave(reason);
        },
      },
    );
    this.sending = sending;
    return sending;
  }

  /** Replicas never tell a producer that its consumer is gone. A watch does, while its session lasts. */
  private keepWatch(): void {
    const { settings, isLasting } = this.config;
    if (settings.algorithm !== 'quorum' || isLasting || this.hasEnded) return;
    this.unwatch ??= this.watch((reason) => {
      this.unwatch = undefined;
      if (reason === 'unreachable') return;
      this.hasEnded = true;
      const { sending } = this;
      sending?.producer.close();
      // Those that were on replicas already. An answer that was given is ahead of this news.
      queueMicrotask(() => {
        for (const ask of [...(sending?.asks ?? [])]) ask.reject(this.errorFor(ask, 'unknown'));
      });
    });
  }

  private lose(sending: MailboxProducer, loss: Loss): void {
    const { address, env } = this;
    const { decoder } = this.queues.values;
    const { delivery } = loss;
    // Later, when it is known why.
    const calls = sending.callsWithin(loss);
    queueMicrotask(() => {
      for (const ask of calls) ask.reject(this.errorFor(ask, delivery));
    });
    let count = 0;
    loss.visit((memory, offset, length) => {
      const kind = memory.bytes[offset];
      if (kind === layout.STOP) return;
      count++;
      if (delivery === 'unknown') return;
      const start = kind === layout.ASK ? layout.ASK_HEADER_BYTES : layout.TELL_HEADER_BYTES;
      const name = decoder.readString(memory, offset + start, offset + length);
      const payload = decoder.read(memory, decoder.end, offset + length);
      env.deadLetter(address, name, payload, undefined);
    });
    if (delivery === 'not-sent' || count === 0) return;
    const { node } = this.locator.home;
    env.hooks.report({ type: 'unconfirmed', address, node, count, delivery });
  }

  private leave(reason: CloseReason): void {
    this.sending = undefined;
    if (reason === 'consumer-gone') this.hasEnded = true;
    if (this.hasEnded) this.admit();
    else rejectWaiting(this, DISMISSED);
    this.sendStop();
  }

  private errorFor({ name }: Ask, delivery: Loss['delivery']): PostlaneError {
    if (!this.hasEnded) return unreachable(this.describe(name), DISMISSED, delivery);
    const text = `${quote(this.address)} stopped before it had confirmed ${quote(name)}. Spawn it again, or watch it to learn when it stops.`;
    return new PostlaneError('ACTOR_STOPPED', text, { delivery });
  }
}
