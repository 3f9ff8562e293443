import type { Logger } from 'pino';
import * as is from '../../mailboxes/validation.ts';
import type { Activation } from './activation.ts';
import type { Ref } from './ref.ts';

/** What `this` has in the handlers and hooks of every actor, ordinary or stored. */
export class BaseContext {
  state: unknown = undefined;
  readonly #actor: Activation;

  constructor(actor: Activation) {
    this.#actor = actor;
  }

  /** Not a member, which users' code would see. */
  protected static actorOf(context: BaseContext): Activation {
    return context.#actor;
  }

  get self(): Ref {
    return this.#actor.route.ref;
  }

  get log(): Logger {
    return this.#actor.log;
  }

  get signal(): AbortSignal {
    return this.#actor.signal;
  }
}

/** Checks the arguments of `after` or `every`. */
export function checkTimer(
  where: string,
  { behavior: { handlers } }: Activation,
  [ms, aDelay]: readonly [number, is.Rule],
  name: string,
  options: unknown,
): void {
  is.checkValue(where, 'ms', ms, aDelay);
  if (!handlers.has(name)) {
    is.checkValue(where, "the message's name", name, is.oneOf(...handlers.keys()));
  }
  if (options !== undefined) is.checkOptions(where, options, { key: is.text });
}
