import { PostlaneError } from '../../mailboxes/errors.ts';
import { counterpart } from '../../mailboxes/package-copies.ts';
import { clearTimeout, setTimeout } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import { Cell } from '../actor/cell.ts';
import { behaviorOf, defineActor } from '../actor/definition.ts';
import { aName } from '../actor/ref.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import { DEFAULT_CAPACITY } from '../mailboxes/specs.ts';
import { bareName } from '../messaging/headers.ts';
import { quote } from '../messaging/quote.ts';
import type { ActorRef, NameOf, PayloadOf, ReplyOf } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import { systemStopped } from '../system/shutdown.ts';
import { type System, stateOf } from '../system/system.ts';
import type { TestSystem } from './test-system.ts';

/** A message that a probe has received. Checking its `name` narrows the rest. */
export type Received<P, K extends NameOf<P> = NameOf<P>> = {
  [N in K]: {
    readonly name: N;
    readonly payload: PayloadOf<P, N>;
    /** Whether it was sent with `ask`, and so can be answered. */
    readonly isAsk: boolean;
    /** Answers the ask. */
    reply(value: ReplyOf<P, N>): void;
    /** Has the ask reject with `error`. */
    fail(error: unknown): void;
  };
}[K];

/** An actor of protocol `P` whose messages the test reads. What goes wrong is `PROBE_FAILED`. */
export interface Probe<P = AnyProtocol> {
  /** An ordinary ref, which can travel to workers and nodes. */
  readonly ref: ActorRef<P>;
  /** Takes the next message. Waits for `timeoutMs` of real time (default 3,000). */
  next(options?: { readonly timeoutMs?: number | undefined }): Promise<Received<P>>;
  /** Like `next`, but rejects unless that message has this name. */
  expect<K extends NameOf<P>>(
    name: K,
    options?: { readonly timeoutMs?: number | undefined },
  ): Promise<Received<P, K>>;
  /**
   * Rejects if a message is waiting, or comes within `ms` of real time (default 100). A test system
   * is settled first, and there the default is 0.
   */
  expectSilence(ms?: number): Promise<void>;
}

interface RecordedMessage {
  readonly name: string;
  readonly payload: unknown;
  readonly reply: Reply | undefined;
}

type AnyProtocol = Record<string, (payload?: unknown) => unknown>;

const DEFAULT_WAIT_MS = 3_000;
const DEFAULT_SILENCE_MS = 100;
const BEHAVIOR = behaviorOf('createProbe', defineActor({ name: 'Probe', on: {} }));

const failure = (text: string): PostlaneError => new PostlaneError('PROBE_FAILED', text);
const describe = ({ name, payload }: RecordedMessage): string =>
  `${quote(name)} with ${is.show(payload)}`;

/** Keeps every message, whatever its name. When it is full, senders wait as for any busy actor. */
class Recorder extends Cell {
  readonly messages: RecordedMessage[] = [];
  /** Each is called with the next message, or with nothing once none can come. Oldest first. */
  readonly waiters = new Set<(message: RecordedMessage | undefined) => void>();

  override handle(tagged: string, payload: unknown, reply: Reply | undefined): void {
    const message = { name: bareName(tagged), payload, reply };
    const [waiter] = this.waiters;
    if (waiter) waiter(message);
    else if (this.messages.push(message) >= DEFAULT_CAPACITY) this.hold();
  }

  /** Resolves to nothing if the time runs out or the actor stops. */
  async take(ms: number): Promise<RecordedMessage | undefined> {
    this.release();
    if (this.messages.length > 0 || this.route.isGone) return this.messages.shift();
    return new Promise((resolve) => {
      const waiter = (message: RecordedMessage | undefined): void => {
        clearTimeout(timer);
        this.waiters.delete(waiter);
        resolve(message);
      };
      const timer = setTimeout(() => waiter(undefined), ms);
      this.waiters.add(waiter);
    });
  }
}

/** Starts a probe in any system: `createProbe<{ done(total: number): void }>(system)`. */
export function createProbe<P = AnyProtocol>(system: System): Probe<P> {
  const other = counterpart(createProbe, 'postlane/testing', system);
  if (other) return other(system);
  const { runtime, ending } = stateOf('createProbe', system);
  if (ending) throw systemStopped('createProbe');
  const { settle } = system as Partial<TestSystem>;
  const mailbox = new LocalMailbox(runtime.env, DEFAULT_CAPACITY);
  const recorder = new Recorder(runtime.spawner.nextId(), BEHAVIOR, undefined, mailbox, mailbox);
  const probe = quote(recorder.address);
  mailbox.cell = recorder;
  runtime.starter.register(recorder, undefined, undefined);
  recorder.watch(() => {
    for (const waiter of recorder.waiters) waiter(undefined);
  });

  async function receive(
    name: string | undefined,
    options?: { timeoutMs?: number },
  ): Promise<never> {
    is.checkOptions('probe', options, { timeoutMs: is.delay });
    const ms = options?.timeoutMs ?? DEFAULT_WAIT_MS;
    const message = await recorder.take(ms);
    const expected = `${probe} expected ${name === undefined ? 'a message' : quote(name)}`;
    if (message === undefined) {
      if (mailbox.isGone) throw failure(`${expected}, but it has stopped, or its system has.`);
      const advice = settle
        ? 'If a timer is to send it, call `system.clock.advance` first.'
        : 'If the sender is only slow, raise timeoutMs.';
      throw failure(`${expected}, and nothing came within ${ms} ms. ${advice}`);
    }
    if (name === undefined || message.name === name) return present(message) as never;
    throw failure(`${expected}, but received ${describe(message)}.`);
  }

  return {
    ref: mailbox.ref as unknown as ActorRef<P>,
    next: (options) => receive(undefined, options),
    async expect(name, options): Promise<never> {
      is.checkValue('expect', "the message's name", name, aName);
      return receive(name, options);
    },
    async expectSilence(ms = settle ? 0 : DEFAULT_SILENCE_MS): Promise<void> {
      is.checkValue('expectSilence', 'ms', ms, is.delay);
      await settle?.call(system);
      const message = settle && ms === 0 ? recorder.messages.shift() : await recorder.take(ms);
      if (message) throw failure(`${probe} expected silence, but received ${describe(message)}.`);
    },
  };
}

function present({ name, payload, reply }: RecordedMessage): Received<AnyProtocol> {
  const asker = (): Reply => {
    if (reply) return reply;
    throw failure(`${quote(name)} was not sent with \`ask\`, so nobody waits for an answer.`);
  };
  return {
    name,
    payload,
    isAsk: reply !== undefined,
    reply: (value) => asker().resolve(value),
    fail: (error) => asker().reject(error),
  };
}
