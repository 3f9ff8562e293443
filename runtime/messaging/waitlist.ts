import type { Ask, WaitingMessage } from './ask.ts';

/** One thread's sends and asks that wait for room at one actor, in call order. */
export class Waitlist {
  size = 0;
  first: WaitingMessage | undefined = undefined;
  /** For the route's own use, when it puts off admitting. */
  timer: NodeJS.Timeout | undefined = undefined;
  last: WaitingMessage | undefined = undefined;

  add(held: unknown, ask: Ask): void {
    const waiter = { held, ask, afterwards: undefined, previous: this.last, next: undefined };
    if (this.last) this.last.next = waiter;
    else this.first = waiter;
    this.last = ask.waiter = waiter;
    this.size++;
  }

  /** Runs `action` once everything now in the list has left it. Replaces an action in that place. */
  whenPassed(action: () => void): void {
    if (this.last) this.last.afterwards = action;
    else action();
  }

  remove(waiter: WaitingMessage): void {
    const { previous, next, afterwards } = waiter;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    waiter.ask.waiter = undefined;
    this.size--;
    if (!afterwards) return;
    if (previous) previous.afterwards = afterwards;
    else afterwards();
  }
}
