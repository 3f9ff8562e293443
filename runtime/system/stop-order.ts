import { isProxy } from 'node:util/types';
import { yieldToLoop } from '../../mailboxes/timers.ts';
import type { Cell } from '../actor/cell.ts';
import { findRoute } from '../actor/route-of.ts';
import { LocalMailbox } from '../mailboxes/in-memory.ts';
import { CellSource } from '../telemetry/cell-source.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';

// A `stopped` hook may send what its actor has gathered to the next stage, which must still be
// there. An actor is usually spawned after those it sends to, so shutdown goes from last to first.

/**
 * For each group of actors that stop together, the number of its first. A group is the actors of one
 * definition, but one that holds a ref to another of them is a group by itself.
 */
export type FirstActors = Map<string, number>;

/** Of one thread. Each group costs a round of calls to all threads. */
const MAX_GROUPS = 256;
const MAX_FIELDS = 32;

/** Whether `value`, or one of its first fields, is a ref to another actor of the same definition. */
function refersToPeer(cell: Cell, value: unknown, hasFields = true): boolean {
  if (typeof value !== 'object' || value === null || isProxy(value)) return false;
  const route = findRoute(value);
  if (route) {
    const definition =
      route instanceof LocalMailbox ? route.cell.behavior.name : route.address.split(/[/#]/)[0];
    return route !== cell.route && definition === cell.behavior.name;
  }
  if (!hasFields || Symbol.iterator in value) return false;
  let count = 0;
  for (const key in value) {
    if (refersToPeer(cell, Object.getOwnPropertyDescriptor(value, key)?.value, false)) return true;
    if (++count === MAX_FIELDS) break;
  }
  return false;
}

/** One thread's actors that have a `stopped` hook. */
export class HookedActors {
  private readonly runtime: ThreadRuntime;
  private readonly groups = new Map<string, Cell[]>();

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
  }

  /** Begins the stopping, so no more `terminated` hooks run. */
  list(): FirstActors {
    this.runtime.env.stopping = true;
    for (const cell of new CellSource(this.runtime).members()) {
      const { name, stopped } = cell.behavior;
      if (stopped === undefined) continue;
      const isAlone = this.groups.size < MAX_GROUPS && refersToPeer(cell, cell.context?.state);
      const group = isAlone ? `${name}#${cell.id}` : name;
      if (!this.groups.get(group)?.push(cell)) this.groups.set(group, [cell]);
    }
    const first: FirstActors = new Map();
    for (const [name, cells] of this.groups) {
      first.set(name, cells.sort((a, b) => a.id - b.id)[0].id);
    }
    return first;
  }

  /** Their hooks begin one by one, and may then wait side by side. */
  async stop(group: string): Promise<void> {
    const cells = this.groups.get(group) ?? [];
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

/** The groups of all threads' lists, in the order in which they stop. */
export function stopOrder(lists: readonly FirstActors[]): string[] {
  const oldestFirst = lists.flatMap((list) => [...list]).sort(([, a], [, b]) => a - b);
  return [...new Set(oldestFirst.map(([name]) => name))].reverse();
}
