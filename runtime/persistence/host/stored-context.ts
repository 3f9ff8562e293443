import { PostlaneError } from '../../../mailboxes/errors.ts';
import * as is from '../../../mailboxes/validation.ts';
import { BaseContext, checkTimer } from '../../actor/base-context.ts';
import type { Table } from '../../actor/definition.ts';
import { quote } from '../../messaging/quote.ts';
import { digest } from '../ids.ts';
import type { StoredActor } from './stored-actor.ts';

/** A stored timer may be set for longer than one of Node's can. */
const aDelay = is.rule(
  'a finite number of milliseconds of at least 0',
  (value) => Number.isFinite(value) && (value as number) >= 0,
);

/** `this` in the handlers and hooks of a recoverable actor. */
export class StoredContext extends BaseContext {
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

  get #actor(): StoredActor {
    return BaseContext.actorOf(this) as StoredActor;
  }

  #setTimer(
    where: 'after' | 'every',
    ms: number,
    name: string,
    value: unknown,
    options: { key?: string } | undefined,
  ): string {
    const { client } = this.#actor;
    const turn = this.#actor.turnFor(where);
    checkTimer(where, this.#actor, [ms, aDelay], name, options);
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
