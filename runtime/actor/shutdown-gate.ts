import { executionAsyncId } from 'node:async_hooks';
import { isPromise } from 'node:util/types';
import { ContinuationStorage } from './continuation-storage.ts';
import type { Route } from './route.ts';

/** An actor, by its route. */
type Actor = Route;

/** Whose code is running. A callback of a connection or a timer may be anybody's. */
type Origin = Actor | 'outsider' | 'unknown';

/** What is known of an actor that has been sent a message of unknown origin, or what came of one. */
interface Doubt {
  /** Turns that it has left before that message. */
  earlierTurns: number;
  /** The actors that such messages have passed through, itself included. */
  readonly path: Set<Actor>;
}

/** Bounds the work for one call. Past it, calls are admitted. */
const MAX_ACTORS = 64;

/** For code that continues no turn. The main script has id 1, and a promise made earlier none. */
function originOf(resource: object): Origin {
  const isRequest = (resource as { type?: unknown }).type === 'HTTPINCOMINGMESSAGE';
  return isRequest || isPromise(resource) || executionAsyncId() <= 1 ? 'outsider' : 'unknown';
}

/**
 * Tells actors' calls from outsiders' during shutdown. After an `await` a handler looks like any
 * other caller, so from then on turns are marked. That slows every promise on the thread, which is
 * why it starts no sooner. Until the turns begun before it are over, all may pass.
 *
 * A callback is taken to work for a turn that is waiting. But a turn that came of such a call to an
 * actor cannot account for the next call to it, or an outside source would keep shutdown going.
 */
export class ShutdownGate {
  /** Unfinished turns and deferred replies that carry no mark. */
  unmarked = 0;
  /** Present once shutdown has begun. */
  mark: ContinuationStorage<Origin> | undefined = undefined;
  isShut = false;
  /** The marked ones, counted by actor. */
  private readonly waiting = new Map<Actor, number>();
  private readonly doubts = new WeakMap<Actor, Doubt>();

  refuseOutsiders(): void {
    if (this.isShut) return;
    this.mark ??= new ContinuationStorage(originOf);
    this.mark.enable();
  }

  shut(): void {
    this.isShut = true;
    this.mark?.disable();
  }

  /** Returns what `endWait` takes. */
  beginWait(actor: Actor): boolean {
    if (this.mark === undefined) this.unmarked++;
    else this.waiting.set(actor, (this.waiting.get(actor) ?? 0) + 1);
    return this.mark === undefined;
  }

  endWait(actor: Actor, wasUnmarked: boolean): void {
    if (wasUnmarked) {
      this.unmarked--;
      return;
    }
    const count = this.waiting.get(actor) as number;
    if (count === 1) this.waiting.delete(actor);
    else this.waiting.set(actor, count - 1);
    const doubt = this.doubts.get(actor);
    if (doubt) doubt.earlierTurns--;
  }

  /** Whether the code that is running may send to `target`. */
  admits(target: Actor): boolean {
    if (this.isShut) return false;
    if (this.mark === undefined || this.unmarked > 0) return true;
    const origin = this.mark.getStore();
    const sender = origin === 'unknown' ? this.likelySender(target) : origin;
    if (typeof sender !== 'object') return false;
    const path = this.pathTo(sender);
    if (path || origin === 'unknown') this.addDoubt(target, path ?? []);
    return true;
  }

  private likelySender(target: Actor): Actor | undefined {
    let sender: Actor | undefined;
    let count = 0;
    for (const actor of this.waiting.keys()) {
      const path = this.pathTo(actor);
      if (path === undefined || ++count > MAX_ACTORS) return actor;
      if (!path.has(target)) sender ??= actor;
    }
    return sender;
  }

  /** Nothing while the actor is at work that it is known to have had from actors, or earlier. */
  private pathTo(actor: Actor): Set<Actor> | undefined {
    const doubt = this.doubts.get(actor);
    return doubt && doubt.earlierTurns <= 0 ? doubt.path : undefined;
  }

  private addDoubt(target: Actor, path: Iterable<Actor>): void {
    const earlierTurns = target.load + (this.waiting.get(target) ?? 0);
    const doubt = this.doubts.get(target) ?? { earlierTurns, path: new Set([target]) };
    this.doubts.set(target, doubt);
    for (const actor of path) if (doubt.path.size < MAX_ACTORS) doubt.path.add(actor);
  }
}
