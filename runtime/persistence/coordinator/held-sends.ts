import { DEFAULT_CAPACITY } from '../../mailboxes/specs.ts';
import type { MessageQueue } from './message-queue.ts';
import type { OutputGate, StoredReply } from './output-gate.ts';

interface HeldSend {
  readonly caller: StoredReply;
  /** The queue's `turns` at which the message is within the actor's capacity. */
  readonly dueAt: number;
  next: HeldSend | undefined;
}

interface Line {
  readonly mail: MessageQueue;
  first: HeldSend;
  last: HeldSend;
}

/**
 * Has other nodes' sends wait at an actor's capacity. A link says when a message is stored, and not
 * when it is handled, so that answer is what waits. There is at most one for each queued message.
 */
export class HeldSends {
  private readonly gate: OutputGate;
  private readonly lines = new Map<string, Line>();

  constructor(gate: OutputGate) {
    this.gate = gate;
  }

  /** Of the actors at which a send waits. */
  get addresses(): string[] {
    return [...this.lines.keys()];
  }

  /** Answers for the last message in `mail`, once that is among the first `capacity`. */
  confirm(
    address: string,
    mail: MessageQueue,
    caller: StoredReply,
    capacity = DEFAULT_CAPACITY,
  ): void {
    const excess = mail.depth - capacity;
    if (excess <= 0) {
      this.gate.answer(caller, false, undefined);
      return;
    }
    const send: HeldSend = { caller, dueAt: (mail.turns + excess) | 0, next: undefined };
    const line = this.lines.get(address);
    if (line === undefined) this.lines.set(address, { mail, first: send, last: send });
    else {
      line.last.next = send;
      line.last = send;
    }
  }

  /** Answers those that now have room, or `all` when the actor's mail will not move. */
  release(address: string, all: boolean): void {
    if (this.lines.size === 0) return;
    // Looked up each time, since an answer may bring the next send at once.
    for (let line = this.lines.get(address); line !== undefined; line = this.lines.get(address)) {
      const { caller, dueAt, next } = line.first;
      if (!all && ((line.mail.turns - dueAt) | 0) < 0) return;
      if (next === undefined) this.lines.delete(address);
      else line.first = next;
      this.gate.answer(caller, false, undefined);
    }
  }
}
