import { BY_CALLER, type Folio } from './actor-entry.ts';
import { UniqueQueue } from './unique-queue.ts';

/**
 * Limits how many actors have their state read only so that mail can be accepted for them. A place is
 * held until that mail is durable, and never waits for a handler.
 */
export class ReadLimit {
  private free: number;
  private readonly fromCallers = new UniqueQueue<Folio>();
  private readonly fromTurns = new UniqueQueue<Folio>();
  private readonly waiters = new Map<Folio, (hasPlace: boolean) => void>();

  constructor(places: number) {
    this.free = places;
  }

  /** Resolves when the actor may be read: to true if it holds a place, which is to be `release`d. */
  acquire(folio: Folio): Promise<boolean> {
    if (this.free > 0) {
      this.free--;
      return Promise.resolve(true);
    }
    (folio.waker === BY_CALLER ? this.fromCallers : this.fromTurns).add(folio);
    return new Promise((resolve) => this.waiters.set(folio, resolve));
  }

  readonly release = (): void => {
    const queue = this.fromCallers.size > 0 ? this.fromCallers : this.fromTurns;
    if (queue.size === 0) this.free++;
    else this.endWait(queue.shift(), true);
  };

  /** Ends the actor's wait, if it has one, without giving it a place. */
  exempt(folio: Folio): void {
    if (!this.waiters.has(folio)) return;
    this.fromCallers.delete(folio);
    this.fromTurns.delete(folio);
    this.endWait(folio, false);
  }

  private endWait(folio: Folio, hasPlace: boolean): void {
    this.waiters.get(folio)?.(hasPlace);
    this.waiters.delete(folio);
  }
}
