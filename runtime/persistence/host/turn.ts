import { MailboxFullError, PostlaneError } from '../../../mailboxes/errors.ts';
import type { Route } from '../../actor/route.ts';
import { Ask, DEFAULT_TIMEOUT_MS } from '../../messaging/ask.ts';
import { quote } from '../../messaging/quote.ts';
import type { CallOptions } from '../../messaging/ref-types.ts';
import { digest, idOf, turnId } from '../ids.ts';
import { type Delivery, fullAddress, type Send, type TimerSetting, weightOf } from '../protocol.ts';
import { StoredRoute } from '../stored-route.ts';
import type { Postponed } from './after-commit.ts';
import type { StoredActor } from './stored-actor.ts';

/** Of a turn's sends and timers, and again of its rows. Both together fit in one commit. */
export const MAX_TURN_BYTES = 256 * 2 ** 20;

/** Waits for `cleared` under an ask's timeout and signal. Resolves to the options for the time left. */
async function whenCleared(
  cleared: Promise<unknown>,
  route: Route,
  name: string,
  { signal, timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions = {},
): Promise<CallOptions> {
  const { clock, askTimeouts } = route.env;
  const began = clock.now();
  const wait = new Ask(route, name, timeoutMs, 'reply');
  askTimeouts.add(wait);
  if (signal !== undefined) wait.abortOn(signal);
  cleared.then(
    () => wait.resolve(undefined),
    (error) => wait.reject(error),
  );
  try {
    await wait.promise;
  } catch (error) {
    const { code, message, cause } = error as PostlaneError;
    throw new PostlaneError(code, message, { delivery: 'not-sent', ...(cause ? { cause } : {}) });
  }
  return { signal, timeoutMs: Math.max(1, Math.ceil(timeoutMs - (clock.now() - began))) };
}

/** The sends and timers of one run of a handler or hook, held until it ends. */
export class Turn {
  readonly owner: StoredActor;
  readonly name: string;
  /** The message, or the hook. Its stamp is made only if it is read. */
  readonly cause: Pick<Delivery, 'stamp'>;
  readonly attempt: number;
  readonly isReadOnly: boolean;
  isOpen = true;
  /** `this.stop()` was called. */
  quits = false;
  sends: Map<Send, StoredRoute> | undefined = undefined;
  postponed: Postponed[] | undefined = undefined;
  timers: Map<string, TimerSetting | undefined> | undefined = undefined;
  private ordinals: Map<string, number> | undefined = undefined;
  private targets: Set<Route> | undefined = undefined;
  private bytes = 0;
  private holdsRoom = true;

  constructor(
    owner: StoredActor,
    name: string,
    cause: Turn['cause'],
    attempt: number,
    isReadOnly: boolean,
  ) {
    this.owner = owner;
    this.name = name;
    this.cause = cause;
    this.attempt = attempt;
    this.isReadOnly = isReadOnly;
  }

  /** A name for the next thing of its `kind` that this turn makes. A rerun gives the same names. */
  derive(kind: string): string {
    this.ordinals ??= new Map();
    const ordinal = this.ordinals.get(kind) ?? 0;
    this.ordinals.set(kind, ordinal + 1);
    return digest(`${this.cause.stamp} ${ordinal} ${kind}`);
  }

  tell(route: Route, name: string, payload: unknown): void {
    if (route instanceof StoredRoute) route.checkRoom();
    this.add(route, name, payload, undefined);
  }

  send(route: Route, name: string, payload: unknown, options?: CallOptions): Promise<unknown> {
    const id = options?.id === undefined ? undefined : idOf(options.id);
    const send = this.add(route, name, payload, id);
    // Its own mailbox cannot drain while this turn waits.
    if (send === undefined || route === this.owner.route) return this.owner.client.pace();
    return (route as StoredRoute).awaitRoom(name, options).catch((error) => {
      if (!this.holdsRoom) throw error;
      this.sends?.delete(send);
      (route as StoredRoute).reserved--;
      throw Object.assign(error, { delivery: 'not-sent' });
    });
  }

  /** Throws unless this turn may ask `route`. Returns what makes the ask, outside the turn. */
  prepareAsk(
    route: Route,
    name: string,
    value: unknown,
    options?: CallOptions,
  ): () => Promise<unknown> {
    const { client, activationId, afterCommit } = this.owner;
    const stored = route instanceof StoredRoute ? route : undefined;
    stored?.checkNotOwn(`ask of ${quote(name)}`);
    if (this.targets?.has(route)) {
      throw new PostlaneError(
        'NOT_ALLOWED',
        `${route.describe(name)} would overtake a message that this turn of ${quote(this.owner.route.address)} sends when it commits. Ask first, or ask in a later turn.`,
        { delivery: 'not-sent' },
      );
    }
    const payload = client.storedSerializer.pack(value, 'payload');
    let id = options?.id === undefined ? undefined : idOf(options.id);
    if (stored && !this.isReadOnly) id ??= turnId(this.derive(`ask ${fullAddress(stored.to)}`));
    return async () => {
      const cleared = Promise.all([
        client.coordinator.settle(activationId, stored?.to),
        afterCommit?.released,
      ]);
      const rest = await whenCleared(cleared, route, name, options);
      if (stored) return stored.post(name, payload, id, rest, true);
      return route.submit(name, client.storedSerializer.unpack(payload), rest, true);
    };
  }

  /** A stop keeps its place behind what this actor has sent to `route`. Call outside the turn. */
  async stop(route: Route, timeoutMs: number): Promise<void> {
    if (!this.targets?.has(route)) {
      const { client, activationId, afterCommit } = this.owner;
      const target = route instanceof StoredRoute ? route.to : undefined;
      const cleared = [client.coordinator.settle(activationId, target), afterCommit?.released];
      return Promise.all(cleared).then(() => route.halt(timeoutMs));
    }
    // Those messages leave at the commit, so the turn cannot wait for the stop.
    this.postponed ??= [];
    this.postponed.push({ route, timeoutMs });
  }

  setTimer(key: string, setting: TimerSetting | undefined): void {
    this.checkWritable('set or cancel a timer');
    if (setting) this.weigh(setting.payload);
    this.timers ??= new Map();
    this.timers.set(key, setting);
  }

  checkWritable(what: string): void {
    if (!this.isReadOnly) return;
    throw new PostlaneError(
      'NOT_ALLOWED',
      `${quote(this.name)} of ${quote(this.owner.route.address)} is readOnly, so it cannot ${what}. Take it out of \`readOnly\`.`,
    );
  }

  /** Ends the turn, and gives back the room that its sends had reserved. */
  close(): void {
    this.isOpen = false;
    this.unreserve();
  }

  /** None of its sends will leave, so others may have their room. Its handler may still be running. */
  abandon(): void {
    this.unreserve();
    for (const route of this.sends?.values() ?? []) route.admit();
  }

  private unreserve(): void {
    if (!this.holdsRoom) return;
    this.holdsRoom = false;
    if (this.sends !== undefined) for (const route of this.sends.values()) route.reserved--;
  }

  private add(
    route: Route,
    name: string,
    value: unknown,
    id: string | undefined,
  ): Send | undefined {
    const isStored = route instanceof StoredRoute;
    if (isStored) this.checkWritable('send to a recoverable actor');
    const payload = this.owner.client.storedSerializer.pack(value, 'payload');
    this.weigh(payload);
    this.targets ??= new Set();
    this.targets.add(route);
    if (!isStored) {
      this.postponed ??= [];
      this.postponed.push({ route, name, payload });
      return undefined;
    }
    const { to } = route;
    const send = { to, name, payload, id, stamp: this.derive(`send ${fullAddress(to)}`) };
    this.sends ??= new Map();
    this.sends.set(send, route);
    if (this.holdsRoom) route.reserved++;
    return send;
  }

  private weigh(payload: Uint8Array): void {
    if (this.bytes + weightOf(payload) > MAX_TURN_BYTES) {
      throw new MailboxFullError(
        `One turn of ${quote(this.owner.route.address)} holds ${this.bytes} bytes of messages, which is the limit. Send the rest from a later turn.`,
      );
    }
    this.bytes += weightOf(payload);
  }
}
