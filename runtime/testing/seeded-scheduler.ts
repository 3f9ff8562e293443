import { hash } from 'node:crypto';
import { setImmediate } from '../../mailboxes/timers.ts';
import { inEmptyContext } from '../actor/empty-context.ts';
import { type Runnable, Scheduler } from '../actor/scheduler.ts';

const MAX_CANDIDATES = 8;

/**
 * Runs one turn of one actor for each turn of the event loop, so that every promise it settled has
 * had its effect before the next choice. The choices depend on the seed alone.
 *
 * With even chances an actor almost never falls far behind, which many bugs need. So each actor has
 * a random rank, a choice takes the best of a few random candidates, and the seed says how many.
 * Any actor can win any choice, so none starves.
 */
export class SeededScheduler extends Scheduler {
  beforeTurn: () => void = () => {};
  private readonly ready: Runnable[] = [];
  private readonly ranks = new WeakMap<Runnable, number>();
  private readonly candidates: number;
  private state: number;
  private isStepping = false;

  constructor(seed: number) {
    super();
    // Hashed, so that neighbouring seeds have nothing in common. Xorshift must not start at 0.
    this.state = Number.parseInt(hash('sha256', String(seed)).slice(0, 8), 16) || 1;
    this.candidates = 1 + this.below(MAX_CANDIDATES);
  }

  override get isIdle(): boolean {
    return this.ready.length === 0;
  }

  override add(runnable: Runnable): void {
    if (!this.ranks.has(runnable)) this.ranks.set(runnable, this.below(2 ** 32));
    this.ready.push(runnable);
    this.stepSoon();
  }

  override claim(): boolean {
    return false;
  }

  override countTurn(): boolean {
    this.turns++;
    return true;
  }

  private stepSoon(): void {
    if (this.isStepping || this.isIdle) return;
    this.isStepping = true;
    inEmptyContext(() => setImmediate(this.step));
  }

  private readonly step = (): void => {
    try {
      this.beforeTurn();
      this.choose().run();
    } finally {
      this.isStepping = false;
      this.stepSoon();
    }
  };

  private choose(): Runnable {
    const { ready, ranks } = this;
    const rankAt = (index: number): number => ranks.get(ready[index]) as number;
    let best = this.below(ready.length);
    for (let drawn = 1; drawn < this.candidates; drawn++) {
      const other = this.below(ready.length);
      if (rankAt(other) > rankAt(best)) best = other;
    }
    const chosen = ready[best];
    ready[best] = ready[ready.length - 1];
    ready.pop();
    return chosen;
  }

  private below(limit: number): number {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return Math.floor(((this.state >>> 0) / 2 ** 32) * limit);
  }
}
