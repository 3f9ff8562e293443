import { yieldToLoop } from '../../mailboxes/timers.ts';
import type { Cell } from '../actor/cell.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import { CellSource } from '../telemetry/cell-source.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';

// A `stopped` hook may send what its actor has gathered to the next stage, which must still be
// there. An actor is usually spawned after those it sends to, so shutdown goes from last to first.

/** For each definition that has a `stopped` hook, the number of its first actor. */
export type FirstActors = Map<string, number>;

/** One thread's actors that have a `stopped` hook. */
export class HookedActors {
  private readonly runtime: ThreadRuntime;
  private readonly byDefinition = new Map<string, Cell[]>();

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
  }

  /** Begins the stopping, so no more `terminated` hooks run. */
  list(): FirstActors {
    this.runtime.env.stopping = true;
    for (const cell of new CellSource(this.runtime).members()) {
      const { name, stopped } = cell.behavior;
      if (stopped && !this.byDefinition.get(name)?.push(cell)) this.byDefinition.set(name, [cell]);
    }
    const first: FirstActors = new Map();
    for (const [name, cells] of this.byDefinition) {
      first.set(name, cells.sort((a, b) => a.id - b.id)[0].id);
    }
    return first;
  }

  /** Their hooks begin one by one, and may then wait side by side. */
  async stop(definition: string): Promise<void> {
    const cells = this.byDefinition.get(definition) ?? [];
    const stops: Promise<void>[] = [];
    for (let cell = cells.pop(); cell !== undefined; cell = cells.pop()) {
      stops.push(cell.route.halt(Infinity).catch(() => {}));
      // The scheduler's microtask comes before this one.
      await undefined;
      const hasBegun = cell.route instanceof LocalMailbox && this.runtime.env.scheduler.isIdle;
      if (!hasBegun) await yieldToLoop();
    }
    await Promise.all(stops);
  }
}

/** The definitions of all threads' lists, in the order in which their actors stop. */
export function stopOrder(lists: readonly FirstActors[]): string[] {
  const oldestFirst = lists.flatMap((list) => [...list]).sort(([, a], [, b]) => a - b);
  return [...new Set(oldestFirst.map(([name]) => name))].reverse();
}
