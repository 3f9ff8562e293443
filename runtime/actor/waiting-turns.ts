import type { Ask } from '../messaging/ask.ts';
import type { Activation } from './activation.ts';

/** A handler or hook whose promise has not settled. */
export interface WaitingTurn {
  readonly actor: Activation;
  /** Follows the handler's promise. */
  readonly done: Promise<unknown>;
  /** Its place in the list, or -1 once it is over. */
  index: number;
  /** The number by which it shows in async stacks, or 0 until it has to. */
  label: number;
}

const LABEL = /\bpostlane_turn_(\d+)\b/;
/** The frame of a wait that another promise can end. V8 shows none for `Promise.race`. */
const ANY = 'at async Promise.any ';

let lastLabel = 0;

/** One thread's waiting turns, and which of them awaits a call. */
export class WaitingTurns {
  private readonly turns: WaitingTurn[] = [];

  get isEmpty(): boolean {
    return this.turns.length === 0;
  }

  add(actor: Activation, done: Promise<unknown>): WaitingTurn {
    const turn = { actor, done, index: this.turns.length, label: 0 };
    this.turns.push(turn);
    return turn;
  }

  remove(turn: WaitingTurn): void {
    const last = this.turns.pop() as WaitingTurn;
    if (last !== turn) this.turns[turn.index] = last;
    last.index = turn.index;
    turn.index = -1;
  }

  /**
   * For each call, the turn that awaits it, if one does. Nothing is recorded when a call is made. Instead
   * a function with a name of its own awaits each turn now, and V8 shows it in the call's async stack.
   */
  async findAwaiting(asks: readonly Ask[]): Promise<(WaitingTurn | undefined)[]> {
    const byLabel = new Map(this.turns.map((turn) => [labelOf(turn), turn]));
    const stacks = await Promise.all(asks.map((ask) => ask.callerStack()));
    return stacks.map((stack) =>
      stack.includes(ANY) ? undefined : byLabel.get(Number(LABEL.exec(stack)?.[1])),
    );
  }
}

function labelOf(turn: WaitingTurn): number {
  if (turn.label !== 0) return turn.label;
  turn.label = ++lastLabel;
  const name = `postlane_turn_${turn.label}`;
  ({ [name]: async () => void (await turn.done) })[name]();
  return turn.label;
}
