import type { Cell } from './cell.ts';
import { kill, renew, stop } from './lifecycle.ts';
import type { Command, Route } from './route.ts';
import { findRoute } from './route-of.ts';

/** How long a child gets to stop once its parent's thread or node has gone. */
export const ORPHAN_STOP_MS = 5_000;

/** Acts on what a ref, a parent or a child tells an actor outside its mailbox. */
export function handleCommand(cell: Cell, command: Command): void {
  // Whoever commands a stop has its own deadline, at which it kills the whole tree.
  if (command.type === 'stop') cell.mailbox.inject(() => stop(cell, 'stopped', Infinity));
  else if (command.type === 'kill') kill(cell);
  else if (!cell.isAlive) return;
  else if (command.type === 'restart') cell.injectFirst(() => renew(cell, command.error, 0));
  else {
    const child = findRoute(command.child) as Route;
    // Otherwise it is a child of an earlier life.
    if (!cell.children?.has(child)) return;
    const { error } = command;
    if (command.type === 'child-restarted') restartSiblings(cell, child, error);
    else cell.injectFirst(() => cell.handleEscalation(error));
  }
}

function restartSiblings(parent: Cell, failed: Route, error: unknown): void {
  const { children: strategy = 'one-for-one' } = parent.behavior.supervise;
  if (strategy === 'one-for-one') return;
  let affected = strategy === 'one-for-all';
  for (const child of parent.children ?? []) {
    if (child === failed) affected = true;
    else if (affected) child.command({ type: 'restart', error });
  }
}
