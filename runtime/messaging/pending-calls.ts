import type { Ask } from './ask.ts';

const SLOTS = 4096;

/**
 * The asks that wait for another thread, by ticket. Tickets count up and most are answered soon,
 * so each has a slot of a ring to itself. A `Map` would rebuild its table every few hundred asks.
 */
export class PendingCalls {
  private readonly recent = new Array<Ask | undefined>(SLOTS).fill(undefined);
  /** Those still waiting when their slot came round again. */
  private readonly older = new Map<number, Ask>();

  add(ask: Ask, ticket: number): void {
    const slot = ticket & (SLOTS - 1);
    const occupant = this.recent[slot];
    if (occupant !== undefined) this.older.set(occupant.ticket, occupant);
    ask.ticket = ticket;
    this.recent[slot] = ask;
  }

  get(ticket: number): Ask | undefined {
    const ask = this.recent[ticket & (SLOTS - 1)];
    return ask?.ticket === ticket ? ask : this.older.get(ticket);
  }

  delete(ask: Ask): void {
    const slot = ask.ticket & (SLOTS - 1);
    if (this.recent[slot] === ask) this.recent[slot] = undefined;
    else this.older.delete(ask.ticket);
  }

  /** Oldest first. */
  all(): Ask[] {
    const recent = this.recent.filter((ask) => ask !== undefined);
    return [...this.older.values(), ...recent].sort((a, b) => a.ticket - b.ticket);
  }
}
