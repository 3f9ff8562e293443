import { FanOutError, PostlaneError } from '../../mailboxes/errors.ts';
import { show } from '../../mailboxes/validation.ts';
import type { CallOptions } from '../messaging/ref-types.ts';
import { type Loss, lossOf, reasonOf } from './call-errors.ts';
import type { Plan } from './fan-out-options.ts';
import { type Member, MemberSelector } from './member-selector.ts';

/** One input on its way to a result. */
export class Task {
  readonly position: number;
  readonly input: unknown;
  /** Only this member may run it, in a pool routed by key. */
  owner: Member | undefined = undefined;
  /** The members that have it now: more than one once it is hedged. */
  readonly holders: Member[] = [];
  /** The member that last failed or lost it. */
  avoid: Member | undefined = undefined;
  errors = 0;
  losses = 0;
  cancelHedge: (() => void) | undefined = undefined;
  /** `'taken'` is by `onError`. */
  status: 'open' | 'answered' | 'taken' = 'open';
  value: unknown = undefined;

  constructor(position: number, input: unknown) {
    this.position = position;
    this.input = input;
  }
}

interface Listener {
  /** Called once for each task, unless the run ends first. */
  settled(task: Task): void;
  failed(error: unknown): void;
}

/**
 * Gets each task one outcome from a pool, through errors, lost members and stragglers.
 *
 * A dying worker takes innocent inputs with it. So an input's last two chances are run with nothing
 * else in flight, and only a loss in that state can condemn it.
 */
export class FanOutDispatcher {
  readonly #plan: Plan;
  readonly #listener: Listener;
  readonly #selector: MemberSelector;
  readonly #callOptions: CallOptions | undefined;
  /** With no member, in the order of their positions. */
  readonly #waiting: Task[] = [];
  readonly #running = new Set<Task>();
  /** Running for longer than `hedgeAfterMs`. */
  readonly #overdue = new Set<Task>();
  #alone: Task | undefined;
  #lastLoss: unknown;
  #closed = false;

  constructor(plan: Plan, listener: Listener) {
    this.#plan = plan;
    this.#listener = listener;
    this.#selector = new MemberSelector(plan.pool, plan.prefetch, () => this.#dispatch());
    this.#callOptions = plan.timeoutMs === undefined ? undefined : { timeoutMs: plan.timeoutMs };
  }

  add(task: Task): void {
    try {
      const owner = this.#plan.pool.ownerOf(this.#plan.name, task.input);
      if (owner !== undefined) task.owner = this.#selector.members[owner];
    } catch (error) {
      this.#giveUp(task, error, `has no key: ${reasonOf(error)}. Fix the pool's route.key.`);
      return;
    }
    this.#waiting.push(task);
    this.#dispatch();
  }

  /** Starts nothing more. Answers still to come are ignored. */
  close(): void {
    this.#closed = true;
    this.#selector.dismiss();
    for (const task of this.#running) task.cancelHedge?.();
  }

  #dispatch(): void {
    if (this.#closed || this.#alone || !this.#hedge()) return;
    const selector = this.#selector;
    const waiting = this.#waiting;
    for (let index = 0; index < waiting.length; ) {
      const task = waiting[index];
      if (selector.isHopeless(task.owner)) {
        const problem =
          `has no member left to run it: ${reasonOf(this.#lastLoss)}. ` +
          "The system's events say why the members went; start a new pool.";
        this.#listener.failed(failureOf(problem, task, this.#lastLoss));
        return;
      }
      const suspect = task.losses > 0 && task.losses >= this.#plan.maxLosses - 2;
      if (suspect && this.#running.size > 0) return;
      const member = task.owner ?? selector.choose(task.avoid);
      if (member !== undefined && selector.hasRoom(member)) {
        waiting.splice(index, 1);
        if (suspect) this.#alone = task;
        this.#start(task, member);
        if (suspect) return;
      } else if (suspect || (task.owner === undefined && task.avoid === undefined)) return;
      else index++;
    }
  }

  /** Gives stragglers to idle members. False while one waits for a member to become idle. */
  #hedge(): boolean {
    for (const task of this.#overdue) {
      const member = this.#selector.hedgeTarget(task.holders);
      if (member === undefined) continue;
      if (member.held > 0) return false;
      this.#overdue.delete(task);
      this.#start(task, member);
    }
    return true;
  }

  #start(task: Task, member: Member): void {
    const { name, hedgeAfterMs, pool } = this.#plan;
    member.held++;
    task.holders.push(member);
    this.#running.add(task);
    if (hedgeAfterMs !== undefined) {
      task.cancelHedge = pool.clock.after(hedgeAfterMs, () => {
        this.#overdue.add(task);
        this.#dispatch();
      });
    }
    member.ref.ask(name, task.input, this.#callOptions).then(
      (value) => {
        member.rests = 0;
        if (this.#release(task, member)) this.#answer(task, value);
        this.#dispatch();
      },
      (error) => {
        const loss = lossOf(member.ref, error);
        if (loss === undefined) member.rests = 0;
        if (this.#release(task, member)) this.#recover(task, member, error, loss);
        this.#dispatch();
      },
    );
  }

  /** Takes `task` from `member`. False if what the member said no longer matters. */
  #release(task: Task, member: Member): boolean {
    member.held--;
    task.holders.splice(task.holders.indexOf(member), 1);
    if (task.status === 'open') return !this.#closed;
    member.outrun--;
    return false;
  }

  #stopRunning(task: Task): void {
    task.cancelHedge?.();
    this.#running.delete(task);
    this.#overdue.delete(task);
    if (this.#alone === task) this.#alone = undefined;
  }

  #answer(task: Task, value: unknown): void {
    this.#stopRunning(task);
    for (const member of task.holders) member.outrun++;
    task.status = 'answered';
    task.value = value;
    this.#listener.settled(task);
  }

  #recover(task: Task, member: Member, error: unknown, loss: Loss | undefined): void {
    const { retries, maxLosses } = this.#plan;
    if (error instanceof PostlaneError && error.code === 'SYSTEM_STOPPED') {
      this.#listener.failed(error);
      return;
    }
    let blamed = false;
    if (loss !== undefined) {
      this.#lastLoss = error;
      blamed = loss !== 'stopped' && (error as PostlaneError).delivery !== 'not-sent';
      if (blamed) task.losses++;
      if (!blamed || loss === 'unreachable') this.#selector.backOff(member, loss);
    }
    if (task.holders.length > 0) return;

    const wasAlone = this.#alone === task;
    this.#stopRunning(task);
    task.avoid = member;
    if (loss === undefined && ++task.errors > retries) {
      const times = task.errors === 1 ? '' : ` ${task.errors} times`;
      const problem = `failed${times}: ${reasonOf(error)}. Pass onError to go on without such inputs.`;
      this.#giveUp(task, error, problem);
    } else if (blamed && wasAlone && task.losses >= maxLosses) {
      const problem =
        `was lost ${task.losses} times with the worker or node that ran it, the last time with ` +
        'nothing else in flight, so it is the likely cause. Fix its handler, pass onError to go ' +
        'on without it, or raise maxLosses.';
      this.#giveUp(task, error, problem);
    } else {
      const later = this.#waiting.findIndex(({ position }) => position > task.position);
      this.#waiting.splice(later < 0 ? this.#waiting.length : later, 0, task);
    }
  }

  async #giveUp(task: Task, error: unknown, problem: string): Promise<void> {
    const { onError } = this.#plan;
    try {
      if (onError === undefined) throw failureOf(problem, task, error);
      await onError(error, task.input, task.position);
    } catch (fatal) {
      this.#listener.failed(fatal);
      return;
    }
    task.status = 'taken';
    if (!this.#closed) this.#listener.settled(task);
  }
}

function failureOf(problem: string, { input, position }: Task, cause: unknown): FanOutError {
  const text = `fanOut: input ${position}, ${show(input)}, ${problem}`;
  return new FanOutError(text, { input, position, cause });
}
