import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Recipient } from '../mailboxes/mailbox.ts';
import { DEFAULT_TIMEOUT_MS } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import type { Cell } from './cell.ts';
import { isThenable } from './deferred-result.ts';
import { inEmptyContext } from './empty-context.ts';
import { LIVE, NEW, RESTARTING, STARTING, STOPPED, STOPPING } from './phase.ts';

/** A child may be waiting on its restarting parent, so a restart does not wait long for it. */
const RESTART_CHILDREN_MS = 5_000;

/** Makes the state and runs `started`, for the first time or after a restart. */
export function start(cell: Cell): void {
  const { state, started } = cell.behavior;
  const isFirst = cell.context === undefined;
  const context = cell.createContext();
  cell.phase = STARTING;
  cell.context = context;
  try {
    if (state) context.state = state(cell.args);
    const result = started && cell.invoke(started, undefined);
    if (isThenable(result)) {
      cell.awaitResult(
        result,
        () => cell.phase === STARTING && goLive(cell),
        (error) => cell.phase === STARTING && failToStart(cell, error, isFirst),
      );
      return;
    }
  } catch (error) {
    failToStart(cell, error, isFirst);
    return;
  }
  goLive(cell);
}

function goLive(cell: Cell): void {
  const spawner = cell.awaited;
  cell.phase = LIVE;
  cell.resume();
  cell.endTurn();
  spawner?.resolve(undefined);
}

/** A first start that fails ends the actor. A later one counts as another failure. */
export function failToStart(cell: Cell, error: unknown, isFirst: boolean): void {
  const spawner = cell.awaited;
  cell.resume();
  cell.endTurn();
  if (!isFirst) cell.restart(error);
  else if (spawner) {
    // Once it is gone, so that its name is free for another try.
    cell.watch(() => spawner.reject(error));
    stop(cell, 'failed');
  } else cell.fail(error);
}

/** Between turns: gives the actor fresh state after `delayMs`. Its mail waits. */
export async function renew(cell: Cell, error: unknown, delayMs: number): Promise<void> {
  cell.env.hooks.report({ type: 'restart', address: cell.address, error });
  cell.hold();
  await windDown(cell, RESTARTING, RESTART_CHILDREN_MS);
  if (cell.phase !== RESTARTING) return;
  unstash(cell);
  // A child that is left has been killed, and must not report to the next life.
  cell.children = cell.lazy.table = undefined;
  startAfter(cell, delayMs);
}

/** Holds the actor for `delayMs`, then has it start. */
export function startAfter(cell: Cell, delayMs: number): void {
  const begin = (): void => {
    cell.phase = NEW;
    cell.release();
  };
  if (delayMs > 0) cell.pause(delayMs, begin);
  else begin();
}

/** Between turns: makes dead letters of the mail, stops the children, runs `stopped`, and tells the watchers. */
export function stop(cell: Cell, reason: EndReason, childrenMs = DEFAULT_TIMEOUT_MS): void {
  if (cell.phase >= STOPPING) return;
  // First, so that a child that asks its parent is refused rather than left waiting.
  closeMailbox(cell);
  const pending = windDown(cell, STOPPING, childrenMs);
  if (pending === undefined) end(cell, reason);
  else {
    cell.hold();
    pending.then(() => end(cell, reason));
  }
}

/** Ends the actor at once, without its `stopped` hook. A turn in progress is abandoned. */
export function kill(cell: Cell): void {
  if (cell.phase === STOPPED) return;
  const { awaited } = cell;
  cell.phase = STOPPING;
  cell.endTurn();
  if (awaited) {
    const text = `${quote(cell.address)} was ended before it had finished. Give stop or shutdown a longer timeoutMs.`;
    awaited.reject(new PostlaneError('ACTOR_STOPPED', text, { delivery: 'unknown' }));
  }
  closeMailbox(cell);
  releaseResources(cell);
  for (const child of [...(cell.children ?? [])]) child.command({ type: 'kill' });
  end(cell, 'stopped');
}

/** Moves the stash ahead of the mailbox. */
export function unstash(cell: Cell): void {
  const { lazyState } = cell;
  if (!lazyState?.stash) return;
  lazyState.unstashed = (lazyState.unstashed ?? []).concat(lazyState.stash.reverse());
  lazyState.stash = undefined;
  cell.wake();
}

/** Ends what one life of the actor began. Returns a promise only if that takes time. */
function windDown(
  cell: Cell,
  phase: typeof RESTARTING | typeof STOPPING,
  childrenMs: number,
): Promise<unknown> | undefined {
  const wasLive = cell.phase === LIVE;
  cell.phase = phase;
  releaseResources(cell);
  if (!cell.children?.size) return wasLive ? runStopped(cell) : undefined;
  const stops = [...cell.children].reverse().map((child) => child.halt(childrenMs));
  return Promise.allSettled(stops).then(() => wasLive && cell.phase === phase && runStopped(cell));
}

function runStopped(cell: Cell): Promise<unknown> | undefined {
  const { stopped } = cell.behavior;
  if (stopped === undefined) return undefined;
  const report = (error: unknown): void => cell.reportError('stopped', error);
  try {
    const result = inEmptyContext(() => cell.invoke(stopped, undefined));
    if (isThenable(result)) return Promise.resolve(result).catch(report);
  } catch (error) {
    report(error);
  }
  return undefined;
}

function releaseResources(cell: Cell): void {
  const { lazyState } = cell;
  if (lazyState === undefined) return;
  lazyState.timers?.cancelAll();
  for (const unwatch of lazyState.watching?.values() ?? []) unwatch();
  lazyState.watching =
    lazyState.childNames =
    lazyState.endedChildren =
    lazyState.urgent =
      undefined;
  cell.abortSignal();
}

/** Takes the messages of an actor that is ending. */
class DeadLetters implements Recipient {
  private readonly cell: Cell;

  constructor(cell: Cell) {
    this.cell = cell;
  }

  handle(name: string, payload: unknown, reply: Reply | undefined): void {
    this.cell.env.deadLetter(this.cell.address, name, payload, reply);
  }

  runSystemMessage(): void {}
}

function closeMailbox(cell: Cell): void {
  const deadLetters = new DeadLetters(cell);
  if (cell.lazyState !== undefined) {
    unstash(cell);
    for (const { name, payload, reply } of cell.lazyState.unstashed?.splice(0).reverse() ?? []) {
      deadLetters.handle(name, payload, reply);
    }
  }
  cell.mailbox.close(deadLetters);
}

function end(cell: Cell, reason: EndReason): void {
  if (cell.phase === STOPPED) return;
  cell.phase = STOPPED;
  cell.release();
  cell.env.actors--;
  cell.siblings?.delete(cell.route);
  // A ref may outlive its actor by far, and must not keep the state alive.
  cell.context = cell.args = cell.awaited = undefined;
  if (reason !== 'stopped') cell.lazy.endReason = reason;
  const { lazyState } = cell;
  if (lazyState === undefined) return;
  lazyState.table = undefined;
  lazyState.watchers?.fire(reason);
}
