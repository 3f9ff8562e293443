import type { PostlaneError } from '../../../mailboxes/errors.ts';
import type { GroupCommit } from '../../../mailboxes/recoverable/group-commit.ts';
import { setImmediate, yieldToLoop } from '../../../mailboxes/timers.ts';
import type { Reply } from '../../messaging/reply.ts';
import type { StoreOptions } from '../options.ts';

/** Whoever waits for the coordinator's answer. */
export interface StoredReply extends Reply {
  /** It is on another node, or asked for durability: buffering never answers it early. */
  readonly isStrict?: boolean;
  /** Another node's `tell`, which is answered once it is stored, however full the mailbox. */
  readonly isTell?: boolean;
}

interface Held {
  readonly ticket: number;
  readonly caller: StoredReply;
  readonly failed: boolean;
  readonly value: unknown;
}

const DEFAULT_UNSYNCED_TURNS = 1024;
/** How far turns may run ahead of the disk when nobody is answered early. */
const STRICT_UNSYNCED_TURNS = 65_536;
const MAX_UNSYNCED_BYTES = 32 * 2 ** 20;
/** Less than it takes to answer a caller and handle its next message. */
const TURN_MS = 0.002;
const FEWEST_TO_STAGGER = 128;

class BatchTotals {
  turns = 0;
  sends = 0;
  bytes = 0;
}

/** The output gate: no answer leaves the coordinator until all that it reveals is durable. */
export class OutputGate {
  private readonly writer: GroupCommit;
  private readonly isBuffered: boolean;
  private readonly maxTurns: number;
  private readonly onFailure: (error: PostlaneError) => void;
  private held: Held[] = [];
  /** Durable, and answered as soon as the next commit is under way. */
  private staggered: Held[] = [];
  /** The work in the open batch, and in the one being committed. */
  private open = new BatchTotals();
  private closed = new BatchTotals();
  private unconfirmed: Held[] = [];
  private isConfirming = false;
  private failure: PostlaneError | undefined = undefined;

  constructor(
    writer: GroupCommit,
    options: StoreOptions,
    onFailure: (error: PostlaneError) => void,
  ) {
    this.writer = writer;
    this.onFailure = onFailure;
    this.isBuffered = options.durability === 'buffered';
    this.maxTurns = this.isBuffered
      ? (options.maxUnsyncedTurns ?? DEFAULT_UNSYNCED_TURNS)
      : STRICT_UNSYNCED_TURNS;
  }

  get isEmpty(): boolean {
    return this.held.length + this.staggered.length === 0 && !this.isConfirming;
  }

  /** The disk is as far behind as it may be: no turn should begin until the next commit. */
  get isSaturated(): boolean {
    const { open, closed } = this;
    return open.turns + closed.turns >= this.maxTurns || open.bytes >= MAX_UNSYNCED_BYTES;
  }

  countTurn(bytes: number): void {
    this.open.turns++;
    this.open.bytes += bytes;
  }

  countSend(): void {
    this.open.sends++;
  }

  /** Answers once all that has been written so far is durable. */
  answer(caller: StoredReply, failed: boolean, value: unknown): void {
    const held = { ticket: this.writer.written, caller, failed, value };
    if (this.failure !== undefined) caller.reject(this.failure);
    else if (held.ticket <= this.writer.durable || this.mayAnswerEarly(caller)) pass(held);
    else this.held.push(held);
  }

  /**
   * Answers from what was read, once `ticket` is durable. With nothing to commit, only the store
   * can tell whether another node has taken the actor over.
   */
  reveal(caller: StoredReply, failed: boolean, value: unknown, ticket: number): void {
    const { writer } = this;
    const confirming: StoredReply = writer.store.confirm
      ? {
          isStrict: caller.isStrict,
          resolve: () => this.confirm({ ticket, caller, failed, value }),
          reject: (error) => (this.failure ? caller.reject(error) : confirming.resolve(undefined)),
        }
      : caller;
    if (ticket > writer.durable || this.failure) this.answer(confirming, failed, value);
    else pass({ ticket, caller: confirming, failed, value });
  }

  closing(): void {
    this.closed = this.open;
    this.open = new BatchTotals();
  }

  durable(ticket: number): void {
    this.passStaggered();
    const { held } = this;
    this.closed = new BatchTotals();
    let count = 0;
    while (count < held.length && held[count].ticket <= ticket) count++;
    this.held = held.slice(count);
    const atOnce = this.firstWave(count);
    if (atOnce < count) {
      this.staggered = held.slice(atOnce, count);
      // In this order, so that the commit is ahead of the second wave.
      this.writer.request();
      setImmediate(this.passStaggered);
    }
    for (let i = 0; i < atOnce; i++) pass(held[i]);
  }

  fail(error: PostlaneError): void {
    this.failure = error;
    this.passStaggered();
    for (const { caller } of [...this.held.splice(0), ...this.unconfirmed.splice(0)]) {
      caller.reject(error);
    }
  }

  /**
   * How many of `count` answers to give at once. Callers tend to call again, and all together they
   * would take turns with the disk at being idle. In two waves, one runs while the other's commit is
   * in flight. That takes twice the commits, so it pays only if a commit is quicker than the turns.
   */
  private firstWave(count: number): number {
    const waiting = this.held.length;
    const callers = count + waiting;
    if (callers < FEWEST_TO_STAGGER || callers * TURN_MS < this.writer.quickestMs) return count;
    return Math.max(0, (callers >>> 1) - waiting);
  }

  private readonly passStaggered = (): void => {
    if (this.staggered.length > 0) for (const each of this.staggered.splice(0)) pass(each);
  };

  private mayAnswerEarly(caller: StoredReply): boolean {
    const { open, closed, maxTurns } = this;
    if (!this.isBuffered || caller.isStrict) return false;
    return open.turns + closed.turns <= maxTurns && open.sends + closed.sends <= maxTurns;
  }

  /** One confirmation serves all the answers that were ready when it was asked for. */
  private async confirm(held: Held): Promise<void> {
    this.unconfirmed.push(held);
    if (this.isConfirming) return;
    this.isConfirming = true;
    while (this.unconfirmed.length > 0) {
      await yieldToLoop();
      const count = this.unconfirmed.length;
      await this.writer.store.confirm?.().catch(this.onFailure);
      for (const each of this.unconfirmed.splice(0, count)) pass(each);
    }
    this.isConfirming = false;
  }
}

function pass({ caller, failed, value }: Held): void {
  if (failed) caller.reject(value);
  else caller.resolve(value);
}
