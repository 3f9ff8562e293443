import { inspect } from 'node:util';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { markInstances } from '../../mailboxes/package-copies.ts';
import { rule } from '../../mailboxes/validation.ts';
import type { CallOptions, MessageId, Outcome } from '../messaging/ref-types.ts';
import type { Route } from './route.ts';

/** What users hold. Each thread has one per actor, so refs compare with `===`. */
export class Ref {
  readonly #route: Route;

  constructor(route: Route) {
    this.#route = route;
  }

  static routeOf(value: object): Route | undefined {
    return #route in value ? value.#route : undefined;
  }

  get address(): string {
    this.#route.env.selfCaller = undefined;
    return this.#route.address;
  }

  tell(name: string, payload?: unknown, stray?: unknown): void {
    if (stray !== undefined) throw strayArgument();
    this.#route.tell(name, payload);
  }

  send(name: string, payload?: unknown, options?: CallOptions): Promise<void> {
    return this.#route.call(name, payload, options, false) as Promise<void>;
  }

  ask(name: string, payload?: unknown, options?: CallOptions): Promise<unknown> {
    return this.#route.call(name, payload, options, true);
  }

  outcome(id: MessageId): Promise<Outcome> {
    return this.#route.outcome(id);
  }

  stop(options?: { timeoutMs?: number }): Promise<void> {
    return this.#route.stop(options);
  }

  delete(): Promise<void> {
    return this.#route.delete();
  }

  toString(): string {
    return this.address;
  }

  toJSON(): string {
    return this.address;
  }

  [inspect.custom](): string {
    return `ActorRef(${inspect(this.address)})`;
  }
}
markInstances(Ref);

/** Passed over in silence, an `id` would let the message take effect twice. */
function strayArgument(): PostlaneError {
  const text =
    'tell takes a name and one payload, and no options. Put several values in an object. For an id, a signal or a timeout, use `send`.';
  return new PostlaneError('BAD_OPTION', text, { delivery: 'not-sent' });
}

export const aRef = rule('an actor ref', (value) => value instanceof Ref);
export const aName = rule('a string', (value) => typeof value === 'string');
