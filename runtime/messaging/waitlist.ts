import type { Ask, Parcel } from './ask.ts';

/** One thread's sends and asks that wait for room at one actor, in call order. */
export class Waitlist {
  size = 0;
  first: Parcel | undefined = undefined;
  /** For the route's own use, when it puts off admitting. */
  timer: NodeJS.Timeout | undefined = undefined;
  last: Parcel | undefined = undefined;

  add(held: unknown, ask: Ask): void {
    const parcel = { held, ask, afterwards: undefined, previous: this.last, next: undefined };
    if (this.last) this.last.next = parcel;
    else this.first = parcel;
    this.last = ask.parcel = parcel;
    this.size++;
  }

  /** Runs `action` once everything now in the list has left it. Replaces an action in that place. */
  whenPassed(action: () => void): void {
    if (this.last) this.last.afterwards = action;
    else action();
  }

  remove(parcel: Parcel): void {
    const { previous, next, afterwards } = parcel;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    parcel.ask.parcel = undefined;
    this.size--;
    if (!afterwards) return;
    if (previous) previous.afterwards = afterwards;
    else afterwards();
  }
}
