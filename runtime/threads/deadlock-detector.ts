import { setTimeout } from '../../mailboxes/timers.ts';
import type { Route } from '../actor/route.ts';
import type { WaitingTurn } from '../actor/waiting-turns.ts';
import type { Ask } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import { service } from './rpc.ts';
import type { ThreadRuntime } from './thread-runtime.ts';
import { cycleFrom, keyOf, type Wait, type WaitGraph } from './wait-graph.ts';

/** From the main thread: one thread's part of the graph. */
export const THREAD_WAITS = service<undefined, WaitGraph>('thread-waits');
/** To the main thread: the graph of all threads and joined nodes. */
export const ALL_WAITS = service<undefined, WaitGraph>('all-waits');

/** The pause between two checks doubles from the first to the last, until another call begins to wait. */
const FIRST_PAUSE_MS = 500;
const LAST_PAUSE_MS = 30_000;
/** A turn may come to await a call some time after it was made. */
const MAX_SEARCHES = 8;
/** Of each kind, in one check. Finding who awaits a call takes some microseconds. */
const MAX_CALLS = 1_000;
const MAX_NAMED = 10;

/** What is known of a call that was already waiting at the last check. */
interface Suspect {
  readonly id: string;
  searches: number;
  turn: WaitingTurn | undefined;
  /** The ids of the cycle that it was in at the last check. */
  cycle: string | undefined;
}

/**
 * Ends the waits of actors that wait for each other with no timeout. It runs only while such a call
 * has been waiting for long. Threads report at different moments, so a cycle counts only once two
 * checks in a row have found the very same calls in it.
 */
export class DeadlockDetector {
  private readonly runtime: ThreadRuntime;
  private readonly suspects = new WeakMap<Ask, Suspect>();
  private lastId = 0;
  private pauseMs = FIRST_PAUSE_MS;
  private timer: NodeJS.Timeout | undefined = undefined;
  private isChecking = false;

  constructor(runtime: ThreadRuntime) {
    this.runtime = runtime;
    runtime.env.askTimeouts.onUnlimited = () => this.checkSoon();
    runtime.rpc.provide(THREAD_WAITS, () => this.graph());
  }

  /** This thread's part. */
  graph(): WaitGraph {
    const full = new Set<Route>();
    const waits: Wait[] = [];
    for (const ask of this.runtime.env.askTimeouts.unlimited) {
      const route = ask.route as Route;
      const needsRoom = route.isWaitingForRoom(ask);
      if (needsRoom && full.size < MAX_CALLS) full.add(route);
      const { id = '', turn } = this.suspects.get(ask) ?? {};
      if (turn === undefined || turn.index < 0 || waits.length === MAX_CALLS) continue;
      // Any signal but the actor's own may be a deadline.
      if (ask.signal && ask.signal !== turn.actor.lazyState?.abort?.signal) continue;
      waits.push({
        id,
        from: keyOf(turn.actor.route.locate()),
        to: keyOf(route.locate()),
        toAddress: route.address,
        awaits: needsRoom ? 'room' : ask.awaits === 'reply' ? 'reply' : 'confirmation',
        isDeferring: (turn.actor.lazyState?.deferredReplies ?? 0) > 0,
      });
    }
    return { waits, full: Array.from(full, (route) => keyOf(route.locate())) };
  }

  private checkSoon(): void {
    if (this.timer !== undefined && this.pauseMs === FIRST_PAUSE_MS) return;
    this.pauseMs = FIRST_PAUSE_MS;
    if (!this.isChecking) this.schedule();
  }

  private schedule(): void {
    const { env } = this.runtime;
    this.timer?.close();
    this.timer = setTimeout(async () => {
      this.timer = undefined;
      this.isChecking = true;
      const isUrgent = await this.check().catch(() => false);
      this.isChecking = false;
      this.pauseMs = isUrgent ? FIRST_PAUSE_MS : Math.min(2 * this.pauseMs, LAST_PAUSE_MS);
      if (env.askTimeouts.unlimited.size > 0) this.schedule();
    }, this.pauseMs);
    // A deadlocked program has nothing else that would keep it alive until it is told.
    if (this.pauseMs > FIRST_PAUSE_MS || env.waitingTurns.isEmpty) this.timer.unref();
  }

  /** Resolves to whether the next check should come soon. */
  private async check(): Promise<boolean> {
    const { env, rpc, poller } = this.runtime;
    if (env.waitingTurns.isEmpty) return false;
    let isUrgent = await this.findTurns();
    if (this.graph().waits.length === 0) return isUrgent;
    poller.start();
    const graph = await rpc.call(0, ALL_WAITS, undefined);
    for (const ask of [...env.askTimeouts.unlimited]) {
      const suspect = this.suspects.get(ask);
      if (suspect?.turn === undefined) continue;
      const cycle = cycleFrom(suspect.id, graph);
      const ids = cycle?.map(({ id }) => id).join();
      if (cycle !== undefined && ids === suspect.cycle) {
        ask.giveUp('DEADLOCK', explain(cycle));
        // That may be enough for the others.
        return true;
      }
      suspect.cycle = ids;
      isUrgent ||= cycle !== undefined;
    }
    return isUrgent;
  }

  /** Resolves to whether a call has yet to be looked at, or has just been found to be awaited. */
  private async findTurns(): Promise<boolean> {
    const { env, home, thread, channels } = this.runtime;
    const searched = new Map<Ask, Suspect>();
    let hasNews = false;
    for (const ask of env.askTimeouts.unlimited) {
      const suspect = this.suspects.get(ask);
      if (suspect === undefined) {
        const id = `${home.system} ${thread} ${channels.ownGeneration} ${++this.lastId}`;
        this.suspects.set(ask, { id, searches: 0, turn: undefined, cycle: undefined });
        hasNews = true;
      } else if ((suspect.turn?.index ?? -1) < 0 && suspect.searches < MAX_SEARCHES) {
        if (searched.size < MAX_CALLS) searched.set(ask, suspect);
      }
    }
    if (searched.size === 0) return hasNews;
    const turns = await env.waitingTurns.findAwaiting([...searched.keys()]);
    for (const [index, suspect] of [...searched.values()].entries()) {
      suspect.searches++;
      suspect.turn = turns[index];
    }
    return hasNews || turns.some((turn) => turn !== undefined);
  }
}

function explain(cycle: readonly Wait[]): string {
  const names = cycle.map(({ toAddress }) => quote(toAddress));
  const others =
    names.length > MAX_NAMED ? [...names.slice(0, MAX_NAMED), '…', ...names.slice(-1)] : names;
  return (
    `would wait for ever: ${names.at(-1)} waits for ${others.join(', which waits for ')}. ` +
    'Have one of them `return this.defer(…)`, or give the call a timeoutMs or the mailbox more room'
  );
}
