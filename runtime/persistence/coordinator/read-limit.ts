import { type ActorEntry, BY_CALLER } from './actor-entry.ts';
import { UniqueQueue } from './unique-queue.ts';

/**
 * Limits how many actors have their state read only so that mail can be accepted for them. A place is
 * held until that mail is durable, and never waits for a handler.
 */
export class ReadLimit {
  private free: number;
  private readonly fromCallers = new UniqueQueue<ActorEntry>();
  private readonly fromTurns = new UniqueQueue<ActorEntry>();
  private readonly waiters = new Map<ActorEntry, (hasPlace: boolean) => void>();

  constructor(places: number) {
    this.free = places;
  }

  /** Resolves when the actor may be read: to true if it holds a place, which is to be `release`d. */
  acquire(entry: ActorEntry): Promise<boolean> {
    if (this.free > 0) {
      this.free--;
      return Promise.resolve(true);
    }
    (entry.waker === BY_CALLER ? this.fromCallers : this.fromTurns).add(entry);
    return new Promise((resolve) => this.waiters.set(entry, resolve));
  }

  readonly release = (): void => {
    const queue = this.fromCallers.size > 0 ? this.fromCallers : this.fromTurns;
    if (queue.size === 0) this.free++;
    else this.endWait(queue.shift(), true);
  };

  /** Ends the actor's wait, if it has one, without giving it a place. */
  exempt(entry: ActorEntry): void {
    if (!this.waiters.has(entry)) return;
    this.fromCallers.delete(entry);
    this.fromTurns.delete(entry);
    this.endWait(entry, false);
  }

  private endWait(entry: ActorEntry, hasPlace: boolean): void {
    this.waiters.get(entry)?.(hasPlace);
    this.waiters.delete(entry);
  }
}
