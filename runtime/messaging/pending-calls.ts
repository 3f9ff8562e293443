/** Powers of two. Each session has a ring, so it starts small. */
const MIN_SLOTS = 8;
const MAX_SLOTS = 4096;

/**
 * The calls that wait for an answer from elsewhere, by ticket. Tickets count up and most are answered
 * soon, so each has a slot of a ring to itself. A `Map` would rebuild its table every few hundred calls.
 */
export class PendingCalls<Call> {
  size = 0;
  private recent = new Array<Call | undefined>(MIN_SLOTS).fill(undefined);
  private tickets = new Float64Array(MIN_SLOTS);
  private mask = MIN_SLOTS - 1;
  /** Those still waiting when their slot came round again. */
  private readonly older = new Map<number, Call>();

  add(ticket: number, call: Call): void {
    if (this.recent[ticket & this.mask] !== undefined) this.vacate(ticket);
    const slot = ticket & this.mask;
    this.recent[slot] = call;
    this.tickets[slot] = ticket;
    this.size++;
  }

  get(ticket: number): Call | undefined {
    const slot = ticket & this.mask;
    return this.tickets[slot] === ticket ? this.recent[slot] : this.older.get(ticket);
  }

  /** Removes a call. `undefined` if it was answered or given up before. */
  take(ticket: number): Call | undefined {
    const slot = ticket & this.mask;
    let call: Call | undefined;
    if (this.tickets[slot] === ticket) {
      call = this.recent[slot];
      this.recent[slot] = undefined;
    } else if (this.older.size > 0) {
      call = this.older.get(ticket);
      this.older.delete(ticket);
    }
    if (call !== undefined) this.size--;
    return call;
  }

  /** Oldest first. */
  all(): Call[] {
    return this.waitingTickets().map((ticket) => this.get(ticket) as Call);
  }

  /** Removes the oldest `count` calls, by default all, and returns them in order. */
  takeOldest(count = this.size): Call[] {
    const tickets = this.waitingTickets().slice(0, count);
    return tickets.map((ticket) => this.take(ticket) as Call);
  }

  private waitingTickets(): number[] {
    const recent = this.tickets.filter((_, slot) => this.recent[slot] !== undefined);
    return [...this.older.keys(), ...recent].sort((a, b) => a - b);
  }

  /** Frees the slot of `ticket`: by doubling the ring if it may grow, or else by moving a call out. */
  private vacate(ticket: number): void {
    if (this.recent.length < MAX_SLOTS) this.grow();
    const slot = ticket & this.mask;
    const occupant = this.recent[slot];
    if (occupant !== undefined) this.older.set(this.tickets[slot], occupant);
  }

  private grow(): void {
    const { recent, tickets } = this;
    this.recent = new Array<Call | undefined>(2 * recent.length).fill(undefined);
    this.tickets = new Float64Array(2 * recent.length);
    this.mask = 2 * recent.length - 1;
    for (const [slot, call] of recent.entries()) {
      if (call === undefined) continue;
      this.recent[tickets[slot] & this.mask] = call;
      this.tickets[tickets[slot] & this.mask] = tickets[slot];
    }
  }
}
