import { PendingCalls } from './pending-calls.ts';

/** On the main thread: the unanswered calls in which workers have a part, by thread and ticket. */
export class InboundCalls<Call> {
  private readonly byThread: (PendingCalls<Call> | undefined)[] = [];
  private readonly limit: number;

  /** Past `limit` calls of one thread, its oldest are forgotten. Omit it where credit bounds them. */
  constructor(limit = Infinity) {
    this.limit = limit;
  }

  add(thread: number, ticket: number, call: Call): void {
    this.byThread[thread] ??= new PendingCalls();
    const calls = this.byThread[thread];
    calls.add(ticket, call);
    // A quarter at a time, because finding the oldest takes a sort.
    if (calls.size > this.limit) calls.takeOldest(this.limit / 4);
  }

  take(thread: number, ticket: number): Call | undefined {
    return this.byThread[thread]?.take(ticket);
  }

  /** Removes the calls of a thread that has died, and returns them, oldest first. */
  takeAll(thread: number): Call[] {
    const calls = this.byThread[thread];
    this.byThread[thread] = undefined;
    return calls?.all() ?? [];
  }
}
