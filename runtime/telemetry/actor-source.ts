import { monotonicNow, yieldToLoop } from '../../mailboxes/timers.ts';

/** Where an actor's turns are counted. Both are 32-bit integers that wrap. */
export interface Counter {
  readonly turns: number;
  turnsBefore: number;
}

/** Actors that can be gone through one by one: those of a thread, or those of a store. */
export interface ActorSource<Actor extends object> {
  /** Each actor once, except that those which come or go meanwhile may be missed. */
  members(): Iterable<Actor>;
  counterOf(actor: Actor): Counter;
  depthOf(actor: Actor): number;
  describe(actor: Actor): { address: string; mailbox: string; thread: number };
}

/** At most as many values as there were at the start, so that spawning cannot prolong a walk. */
export function* presentIn<T>(collection: { size: number; values(): Iterable<T> }): Generator<T> {
  let left = collection.size;
  for (const value of collection.values()) {
    if (left-- === 0) return;
    yield value;
  }
}

const SLICE_MS = 2;
/** Actors looked at between two readings of the clock. */
const STRIDE = 256;

/** Visits actors for `ms`. True when there are none left. */
export function visitFor<T>(ms: number, actors: Iterator<T>, visit: (actor: T) => void): boolean {
  const end = monotonicNow() + ms;
  do {
    for (let count = 0; count < STRIDE; count++) {
      const { done, value } = actors.next();
      if (done) return true;
      visit(value);
    }
  } while (monotonicNow() < end);
  return false;
}

/** Visits every actor, and lets the thread do its other work between slices. */
export async function visitAll<T>(members: Iterable<T>, visit: (actor: T) => void): Promise<void> {
  // A question can arrive in the middle of an actor's batch, whose turns are not yet counted.
  await undefined;
  const actors = members[Symbol.iterator]();
  while (!visitFor(SLICE_MS, actors, visit)) await yieldToLoop();
}

/** Keeps the first `limit` of the items offered, in the order that `compare` gives. */
export class Shortlist<T> {
  readonly items: T[] = [];
  private readonly limit: number;
  private readonly compare: (a: T, b: T) => number;

  constructor(limit: number, compare: (a: T, b: T) => number) {
    this.limit = limit;
    this.compare = compare;
  }

  offer(item: T): void {
    const { items } = this;
    let at = items.length;
    while (at > 0 && this.compare(item, items[at - 1]) < 0) at--;
    if (at >= this.limit) return;
    items.splice(at, 0, item);
    if (items.length > this.limit) items.pop();
  }
}
