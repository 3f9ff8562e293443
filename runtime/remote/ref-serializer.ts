import { createHmac } from 'node:crypto';
import * as is from '../../mailboxes/validation.ts';
import type { Extension } from '../../transports/codec/index.ts';
import { nodeName, nodeUrl } from '../../transports/websocket/names.ts';
import type { Ref } from '../actor/ref.ts';
import type { Locator } from '../actor/route.ts';
import { DEFAULT_CAPACITY, MAX_CAPACITY } from '../mailboxes/specs.ts';
import type { SystemAddress } from '../threads/announcements.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { arriving, leaving } from './cluster-refs.ts';
import type { RemoteRefProvider } from './ref-provider.ts';
import { protocolError } from './wire-format.ts';

/** What any kind of locator may hold, as far as nodes care. */
export interface RemoteLocator extends Locator {
  readonly home?: Partial<SystemAddress>;
  /** The number of an actor that lives no longer than its system. */
  readonly id?: number;
  /** Proves that the home node wrote a locator with an `id`. */
  readonly seal?: string;
  /** Names a child on another node until that node has given it an `id`. */
  readonly token?: string;
  readonly capacity?: number;
}

const MAX_FIELDS = 16;

const aString = is.rule('a string', (value) => typeof value === 'string');
const HOME_RULES = { system: is.text, node: nodeName, url: nodeUrl };
const FIELD_RULES = new Map<string, is.Rule>([
  ['kind', is.text],
  ['address', aString],
  ['home', is.record],
  ['id', is.integer(1)],
  ['seal', is.text],
  ['token', is.text],
  ['capacity', is.either(is.integer(0), is.infinity)],
]);
const aScalar = is.rule('a scalar', (value) =>
  ['string', 'number', 'boolean'].includes(typeof value),
);

/** How many messages one sender may have outstanding to the actor. */
export const windowOf = ({ capacity }: RemoteLocator): number =>
  Math.min(capacity || DEFAULT_CAPACITY, MAX_CAPACITY);

/** The same for two locators of one actor. A forged one cannot take the place of the real one. */
export function identityOf(locator: RemoteLocator): string {
  const { home, kind, id, token, address } = locator;
  return JSON.stringify(id === undefined ? [home?.node, kind, token ?? address] : locator);
}

/**
 * Refs as they cross links. A thread's resolver believes the numbers in a locator, so a node seals
 * those it hands out, and takes back no others. A peer can thus reach only actors it was told of.
 */
export class RefSerializer implements Extension {
  private readonly runtime: ThreadRuntime;
  private readonly key: Uint8Array;
  private readonly provider: RemoteRefProvider;
  private readonly sealed = new WeakMap<Locator, RemoteLocator>();

  constructor(runtime: ThreadRuntime, key: Uint8Array, provider: RemoteRefProvider) {
    this.runtime = runtime;
    this.provider = provider;
    this.key = key;
  }

  toWire(value: object): Locator | undefined {
    const locator = this.runtime.resolver.toWire(value);
    return locator && leaving(this.runtime, this.addressed(this.seal(locator)));
  }

  fromWire(wire: unknown): Ref {
    const locator: RemoteLocator = arriving(this.runtime, this.check(wire));
    const { node, url } = locator.home ?? {};
    const isNews = node !== undefined && url !== undefined && !this.provider.urls.has(node);
    if (isNews && locator.kind === 'recoverable') this.provider.learn(node, url);
    return this.runtime.resolver.resolve(locator).ref;
  }

  seal(locator: RemoteLocator): RemoteLocator {
    if (locator.id === undefined || locator.seal !== undefined) return locator;
    let sealed = this.sealed.get(locator);
    if (sealed === undefined) {
      sealed = { ...locator, seal: this.sign(locator) };
      this.sealed.set(locator, sealed);
    }
    return sealed;
  }

  /** Throws unless `wire`, which came from a peer, is safe to resolve. */
  check(wire: unknown): RemoteLocator {
    const fields = is.record.accepts(wire) ? Object.entries(wire as object) : [];
    if (fields.length > MAX_FIELDS) throw protocolError('A ref has too many fields');
    for (const [name, value] of fields) {
      if (value === undefined || (FIELD_RULES.get(name) ?? aScalar).accepts(value)) continue;
      throw protocolError(`A ref has a bad ${is.show(name)}`);
    }
    const locator = (wire ?? {}) as RemoteLocator;
    if (!aString.accepts(locator.kind) || !aString.accepts(locator.address)) {
      throw protocolError('A ref lacks its kind or address');
    }
    is.checkOptions('A ref’s home', locator.home, HOME_RULES);
    this.runtime.kinds.get(locator.kind)?.checkLocator?.(locator);
    if (locator.id === undefined) return locator;
    const { seal, ...plain } = locator;
    if (seal === undefined) throw protocolError('A ref lacks its seal');
    if (locator.home?.system !== this.runtime.home.system) return locator;
    if (seal !== this.sign(plain))
      throw protocolError('A ref bears a seal that this node did not make');
    return plain;
  }

  /** A stored actor's locator outlasts any address, so it is lent one for the journey. */
  private addressed(locator: RemoteLocator): RemoteLocator {
    const { home } = this.runtime;
    const node = locator.home?.node;
    if (locator.kind !== 'recoverable' || node === undefined) return locator;
    return {
      ...locator,
      home: { node, url: node === home.node ? home.url : this.provider.urls.get(node) },
    };
  }

  private sign(locator: Locator): string {
    const text = JSON.stringify(locator);
    return createHmac('sha256', this.key).update(text).digest('base64').slice(0, 22);
  }
}
