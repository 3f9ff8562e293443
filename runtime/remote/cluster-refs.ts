// A cluster's stored actors have no home: each member finds them in the store. Any other node would
// take such a ref for one of its own store's, as a member would any other node's. So over a link a
// ref says which cluster it is of, and on the wrong side it refuses calls, and can only be passed on.

import { PostlaneError } from '../../mailboxes/errors.ts';
import { DeadRoute } from '../actor/dead-route.ts';
import type { Locator } from '../actor/route.ts';
import { quote } from '../messaging/quote.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';

interface ClusterLocator extends Locator {
  readonly home?: { readonly node?: string };
  readonly cluster?: string;
}

/** The kind of a stored actor's locator while it is on the wrong side. */
export const FOREIGN = 'foreign';

const clusters = new WeakMap<ThreadRuntime, string>();

/** Tells one thread of a member which cluster it is in. */
export function attach(runtime: ThreadRuntime, cluster: string): void {
  clusters.set(runtime, cluster);
}

/** A locator as it leaves over a link. */
export function leaving(runtime: ThreadRuntime, locator: ClusterLocator): ClusterLocator {
  if (locator.kind === FOREIGN) return { ...locator, kind: 'recoverable' };
  const isClustered = locator.kind === 'recoverable' && locator.home === undefined;
  return isClustered ? { ...locator, cluster: clusters.get(runtime) } : locator;
}

/** A locator that has come over a link, as this thread's resolver may have it. */
export function arriving(runtime: ThreadRuntime, locator: ClusterLocator): ClusterLocator {
  const { kind, cluster, home } = locator;
  if (kind !== 'recoverable' || cluster === clusters.get(runtime)) return locator;
  // This node had a file store then, which has been copied into the cluster.
  if (cluster === undefined && home?.node === runtime.home.node) return locator;
  return { ...locator, kind: FOREIGN };
}

/** The route of a `FOREIGN` locator. */
export class ForeignRoute extends DeadRoute {
  constructor(runtime: ThreadRuntime, locator: Locator) {
    super(runtime.env, locator, 'unreachable');
  }

  override refusal(): PostlaneError {
    const node = (this.locate() as ClusterLocator).home?.node;
    const text =
      node === undefined
        ? 'lives in a cluster, and only its members can call it. Give this node the same postgresStore'
        : `is in the store of node ${quote(node)}, which a member of a cluster cannot call. Give both nodes the same postgresStore`;
    return new PostlaneError(
      'NOT_ALLOWED',
      `${quote(this.address)} ${text}, or go through an ordinary actor there.`,
      { delivery: 'not-sent' },
    );
  }

  override stop(): Promise<never> {
    return Promise.reject(this.refusal());
  }

  override outcome(): Promise<never> {
    return Promise.reject(this.refusal());
  }

  override delete(): Promise<never> {
    return Promise.reject(this.refusal());
  }

  protected override checkId(): void {}

  protected override offer(): never {
    throw this.refusal();
  }
}
