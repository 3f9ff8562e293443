import type { Cell } from './cell.ts';
import type { Behavior } from './definition.ts';
import type { ChildReport, Route } from './route.ts';
import { findRoute } from './route-of.ts';

/** How many ended children a parent remembers. A report trails its child's end by far fewer. */
const MAX_ENDED = 16_384;

/** The order in which the children of `'rest-for-one'` parents were spawned. */
const ranks = new WeakMap<Route, number>();
let lastRank = 0;

/**
 * Lists a new child. `local` is its cell, if it has an `inMemory` mailbox on this thread. The
 * reports of any other child and the news of its end may take different ways, and arrive in either
 * order, so the parent remembers it for a while.
 */
export function adopt(parent: Cell, child: Route, behavior: Behavior, local?: Cell): void {
  parent.children ??= new Set();
  const children = parent.children.add(child);
  const strategy = strategyOf(parent);
  if (strategy === 'rest-for-one') ranks.set(child, ++lastRank);
  if (local !== undefined) {
    local.siblings = children;
    local.parent = parent;
    return;
  }
  const { onError } = behavior.supervise;
  const mayReport =
    strategy !== 'one-for-one' || onError === 'escalate' || typeof onError === 'function';
  child.watch(() => {
    children.delete(child);
    if (mayReport && parent.isAlive && parent.children === children) rememberEnded(parent, child);
  });
}

/** Acts on a child's restart or escalation, unless it is the child of an earlier life. */
export function handleChildReport(parent: Cell, { type, child: ref, error }: ChildReport): void {
  const child = findRoute(ref) as Route;
  const rank = parent.children?.has(child)
    ? (ranks.get(child) ?? 0)
    : parent.lazyState?.endedChildren?.get(child.address);
  if (rank === undefined) return;
  if (type === 'escalate') {
    parent.injectFirst(() => parent.handleEscalation(error));
    return;
  }
  const strategy = strategyOf(parent);
  if (strategy === 'one-for-one') return;
  for (const sibling of parent.children ?? []) {
    const isAffected = strategy === 'one-for-all' || (ranks.get(sibling) as number) > rank;
    if (isAffected && sibling !== child) sibling.command({ type: 'restart', error });
  }
}

const strategyOf = ({ behavior }: Cell) => behavior.supervise.children ?? 'one-for-one';

/** By address, since a route may hold a mailbox's memory. */
function rememberEnded({ lazy }: Cell, child: Route): void {
  lazy.endedChildren ??= new Map();
  const ended = lazy.endedChildren.set(child.address, ranks.get(child) ?? 0);
  if (ended.size <= MAX_ENDED) return;
  // A quarter at a time: a map's first key is slow to find after many deletions.
  for (const oldest of [...ended.keys()].slice(0, MAX_ENDED / 4)) ended.delete(oldest);
}
