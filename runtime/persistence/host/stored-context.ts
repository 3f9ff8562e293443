import type { Logger } from 'pino';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import * as is from '../../../mailboxes/validation.ts';
import type { Behavior, Table } from '../../actor/definition.ts';
import type { Ref } from '../../actor/ref.ts';
import { quote } from '../../messaging/quote.ts';
import { digest } from '../ids.ts';
import type { Turn, TurnOwner } from './turn.ts';

/** What a context shows of its actor. */
export interface ContextOwner extends TurnOwner {
  readonly behavior: Behavior;
  readonly table: Table<unknown, unknown>;
  readonly signal: AbortSignal;
  /** The turn in progress. Throws if there is none. */
  turnFor(what: string): Turn;
}

/** A stored timer may be set for longer than one of Node's can. */
const aDelay = is.rule(
  'a finite number of milliseconds of at least 0',
  (value) => Number.isFinite(value) && (value as number) >= 0,
);

/** `this` in the handlers and hooks of a recoverable actor. */
export class StoredContext {
  state: unknown = undefined;
  readonly #actor: ContextOwner;
  #log: Logger | undefined = undefined;

  constructor(actor: ContextOwner) {
    this.#actor = actor;
  }

  get self(): Ref {
    return this.#actor.route.ref;
  }

  get log(): Logger {
    const { env, address } = this.#actor.route;
    this.#log ??= env.hooks.logger.child({ actor: address });
    return this.#log;
  }

  get signal(): AbortSignal {
    return this.#actor.signal;
  }

  get table(): Table<unknown, unknown> {
    return this.#actor.table;
  }

  get messageId(): string {
    return digest(this.#actor.turnFor('messageId').cause.stamp);
  }

  get attempt(): number {
    return this.#actor.turnFor('attempt').attempt;
  }

  after(ms: number, name: string, payload?: unknown, options?: { key?: string }): string {
    return this.#setTimer('after', ms, name, payload, options);
  }

  every(ms: number, name: string, payload?: unknown, options?: { key?: string }): string {
    return this.#setTimer('every', ms, name, payload, options);
  }

  cancel(key: string): void {
    is.checkValue('cancel', 'key', key, is.text);
    this.#actor.turnFor('cancel').setTimer(key, undefined);
  }

  stop(): void {
    this.#actor.turnFor('stop').quits = true;
  }

  spawn(): never {
    throw this.#unstorable('spawn', 'Send to an entity instead');
  }

  watch(): never {
    throw this.#unstorable(
      'watch',
      'Have an actor that is not recoverable watch, and tell this one',
    );
  }

  stash(): never {
    throw this.#unstorable('stash', 'Keep the message in `this.state` or `this.table` instead');
  }

  defer(): never {
    throw this.#unstorable('defer', 'Await the promise instead');
  }

  /** With nothing ever watched or stashed, these have nothing to undo. */
  unwatch(): void {}
  unstash(): void {}

  #setTimer(
    where: 'after' | 'every',
    ms: number,
    name: string,
    value: unknown,
    options: { key?: string } | undefined,
  ): string {
    const { behavior, client } = this.#actor;
    const turn = this.#actor.turnFor(where);
    is.checkValue(where, 'ms', ms, aDelay);
    if (!behavior.handlers.has(name)) {
      is.checkValue(where, "the message's name", name, is.oneOf(...behavior.handlers.keys()));
    }
    if (options !== undefined) is.checkOptions(where, options, { key: is.text });
    const repeats = where === 'every';
    const stamp = turn.derive('timer');
    const key = options?.key ?? (repeats ? name : `#${stamp}`);
    turn.setTimer(key, {
      ms,
      repeats,
      name,
      payload: client.storedSerializer.pack(value, 'payload'),
      stamp,
    });
    return key;
  }

  #unstorable(what: string, remedy: string): PostlaneError {
    const text = `${quote(this.#actor.route.address)} is recoverable, and \`this.${what}\` cannot be stored. ${remedy}.`;
    return new PostlaneError('NOT_ALLOWED', text);
  }
}
