import type { Locator, Route } from '../actor/route.ts';
import type { Clock } from '../messaging/clock.ts';
import type { EndReason } from '../messaging/ref-types.ts';

/** What a monitor needs from its system. */
export interface MonitorHost {
  readonly clock: Clock;
  /** Each is called with the name of a node whose link has come up. Absent without a node. */
  readonly onPeerUp?: Set<(node: string) => void> | undefined;
  /** `system.lookup` for the members' definition. */
  lookup(name: string, node: string | undefined): Promise<unknown>;
}

/** Added to a member's load, so that of two absent members the likelier to answer is chosen. */
const UNLOADED = 2 ** 40;
const MISSING = 2 ** 41;
const ENDED = Infinity;

/** While the pool is in use, a member that may return is looked for this often. */
const CHECK_MS = 1000;

interface Absence {
  penalty: number;
  /** `Infinity` during a check, and for a member that cannot return. */
  checkAt: number;
}

const nodeOf = (route: Route): string | undefined =>
  (route.locate() as Locator & { home?: { node?: string } }).home?.node;

/**
 * Watches a pool's members, and knows which are absent. It sets no timer: an absent member is
 * looked for when its node comes up or the pool is used, so an idle pool dials nobody.
 */
export class MemberMonitor {
  /** Each is called with the index of a member that has returned. */
  readonly onReturn = new Set<(index: number) => void>();
  readonly #routes: readonly Route[];
  readonly #host: MonitorHost;
  /** A stored member that stops is only unloaded, unless it was deleted. */
  readonly #areStored: boolean;
  readonly #unwatch = new Map<number, () => void>();
  readonly #absent = new Map<number, Absence>();
  #ended = 0;
  #isClosed = false;

  constructor(routes: readonly Route[], areStored: boolean, host: MonitorHost) {
    this.#routes = routes;
    this.#areStored = areStored;
    this.#host = host;
    for (const index of routes.keys()) this.#watch(index);
  }

  /** 0 for a member that is present, and more than any load for one that is not. */
  penaltyOf(index: number): number {
    const absence = this.#absent.size > 0 ? this.#absent.get(index) : undefined;
    if (absence === undefined) return 0;
    if (this.#host.clock.now() >= absence.checkAt) this.#check(index, absence);
    return absence.penalty;
  }

  close(): void {
    this.#isClosed = true;
    for (const unwatch of this.#unwatch.values()) unwatch();
    this.#unwatch.clear();
    this.#absent.clear();
    this.#listenForPeers();
  }

  #watch(index: number): void {
    if (this.#unwatch.has(index)) return;
    const unwatch = this.#routes[index].watch((reason) => this.#gone(index, reason));
    this.#unwatch.set(index, unwatch);
  }

  #gone(index: number, reason: EndReason): void {
    if (this.#isClosed) return;
    this.#unwatch.delete(index);
    const penalty = reason === 'unreachable' ? MISSING : this.#areStored ? UNLOADED : ENDED;
    if (penalty === ENDED) this.#ended++;
    const earlier = this.#absent.get(index);
    const checkAt = penalty === ENDED ? Infinity : this.#host.clock.now() + CHECK_MS;
    const absence = { penalty, checkAt };
    this.#absent.set(index, absence);
    this.#listenForPeers();
    // Not twice running, since the watches of a store that has failed end at once.
    if (penalty === UNLOADED && earlier?.penalty !== UNLOADED) this.#check(index, absence);
  }

  /**
   * Watches the member again, then looks it up. A watch has no acknowledgement, but the lookup
   * follows it there: its answer shows that the node is back, and whether a stored member exists.
   */
  async #check(index: number, absence: Absence): Promise<void> {
    const route = this.#routes[index];
    const { address, env } = route;
    absence.checkAt = Infinity;
    if (env.draining) return;
    let isBack = false;
    try {
      this.#watch(index);
      const found = await this.#host.lookup(address.slice(address.indexOf('/') + 1), nodeOf(route));
      isBack = found !== undefined || !this.#areStored;
    } catch {
      // Its node or its store is still away.
    }
    // The new watch has ended meanwhile, or the pool has stopped.
    if (this.#absent.get(index) !== absence) return;
    if (isBack) {
      this.#absent.delete(index);
      this.#listenForPeers();
      for (const listener of this.onReturn) listener(index);
    } else {
      absence.penalty = MISSING;
      absence.checkAt = this.#host.clock.now() + CHECK_MS;
    }
  }

  readonly #peerUp = (node: string): void => {
    for (const [index, absence] of this.#absent) {
      const isWaiting = absence.checkAt !== Infinity;
      if (isWaiting && nodeOf(this.#routes[index]) === node) this.#check(index, absence);
    }
  };

  /** The node holds this monitor only while a member may return. */
  #listenForPeers(): void {
    const { onPeerUp } = this.#host;
    if (this.#absent.size > this.#ended) onPeerUp?.add(this.#peerUp);
    else onPeerUp?.delete(this.#peerUp);
  }
}
