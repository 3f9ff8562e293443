import type { Cell } from './cell.ts';
import { handleChildReport } from './children.ts';
import { kill, renew, stop } from './lifecycle.ts';
import type { Command } from './route.ts';

/** How long a child gets to stop once its parent's thread or node has gone. */
export const ORPHAN_STOP_MS = 5_000;

/** Acts on what a ref, a parent or a child tells an actor outside its mailbox. */
export function handleCommand(cell: Cell, command: Command): void {
  // Whoever commands a stop has its own deadline, at which it kills the whole tree.
  if (command.type === 'stop') cell.mailbox.inject(() => stop(cell, 'stopped', Infinity));
  else if (command.type === 'kill') kill(cell);
  else if (!cell.isAlive) return;
  else if (command.type === 'restart') cell.injectFirst(() => renew(cell, command.error, 0));
  else handleChildReport(cell, command);
}
