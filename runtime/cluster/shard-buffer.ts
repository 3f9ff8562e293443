import type { StoredReply } from '../persistence/coordinator/output-gate.ts';
import type { Request } from '../persistence/protocol.ts';
import type { Attempt, Destination } from './shard-host.ts';

/** A request that has not been answered. */
export interface Call {
  readonly request: Request;
  readonly caller: StoredReply;
  readonly madeAt: number;
  /** The thread whose room it holds, until that is given back or left to the coordinator. */
  thread: number;
  /** The only attempt whose answer counts. */
  attempt: Attempt | undefined;
  onSettled: (() => void) | undefined;
  previous: Call | undefined;
  next: Call | undefined;
}

/** One node's calls to one shard, in the order they were made. */
export class ShardBuffer {
  readonly shard: number;
  epoch = 0;
  /** While there is none, calls only wait. */
  destination: Destination | undefined = undefined;
  /** The owner has said that `epoch` is over. */
  isOver = false;
  isResending = false;
  first: Call | undefined = undefined;
  private last: Call | undefined = undefined;
  /** The call that an iteration comes to next. */
  private cursor: Call | undefined = undefined;

  constructor(shard: number) {
    this.shard = shard;
  }

  add(call: Call): void {
    call.previous = this.last;
    if (this.last === undefined) this.first = call;
    else this.last.next = call;
    this.last = call;
    if (this.isResending) this.cursor ??= call;
  }

  remove(call: Call): void {
    const { previous, next } = call;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    if (this.cursor === call) this.cursor = next;
    call.previous = call.next = undefined;
  }

  list(): Call[] {
    const calls: Call[] = [];
    for (let call = this.first; call !== undefined; call = call.next) calls.push(call);
    return calls;
  }

  /** Visits each call. Those added meanwhile are visited too, and those removed are not. */
  resend(visit: (call: Call) => void): void {
    this.isResending = true;
    this.cursor = this.first;
    while (this.cursor !== undefined) {
      const call: Call = this.cursor;
      this.cursor = call.next;
      visit(call);
    }
    this.isResending = false;
  }
}
