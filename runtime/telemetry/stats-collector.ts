import { clearTimeout, monotonicNow, setTimeout } from '../../mailboxes/timers.ts';
import type { ActorEnvironment } from '../actor/environment.ts';
import { type ActorSource, Shortlist, visitAll, visitFor } from './actor-source.ts';
import { MailboxAges } from './mailbox-ages.ts';
import type { ActorStats } from './stats-types.ts';

/** What one walk over a population found. */
export interface Findings {
  readonly depth: number;
  readonly oldestMs: number;
  readonly busiest: ActorStats[];
  readonly deepest: ActorStats[];
}

const TOP_ACTORS = 10;
/** In the background, this often, actors with mail are looked for during at most `SAMPLE_MS`. */
const SAMPLE_EVERY_MS = 250;
const SAMPLE_MS = 1;
/** What came before the previous reading weighs as much as this long a time. */
const MEMORY_MS = 1_000;

/** The time over which rates are taken. */
export class RateWindow {
  private since = monotonicNow();

  get seconds(): number {
    return Math.max(monotonicNow() - this.since, 1) / 1_000;
  }

  /** Shortens the window, and returns the share of each count that is to stay in it. */
  shorten(): number {
    const now = monotonicNow();
    const share = Math.min(1, MEMORY_MS / (now - this.since));
    if (share < 1) this.since = now - MEMORY_MS;
    return share;
  }
}

/** Counts and ranks a population on demand, and keeps track of how long its mail has waited. */
export class StatsCollector<Actor extends object> {
  readonly source: ActorSource<Actor>;
  private readonly env: ActorEnvironment;
  private readonly ages = new MailboxAges<Actor>();
  private readonly window = new RateWindow();
  private readonly timer: NodeJS.Timeout;
  private pending: Promise<Findings> | undefined = undefined;
  private round: Iterator<Actor> | undefined = undefined;
  private turnsAtRound = 0;
  private readonly isElsewhere: boolean;

  /** `isElsewhere`: the actors may run on other threads, so this one's being idle says nothing. */
  constructor(source: ActorSource<Actor>, env: ActorEnvironment, isElsewhere: boolean) {
    this.source = source;
    this.env = env;
    this.isElsewhere = isElsewhere;
    this.timer = setTimeout(() => this.sampleAges(), SAMPLE_EVERY_MS).unref();
  }

  /** Walks take turns: each moves the counts from which the next measures. */
  take(): Promise<Findings> {
    const walk = (this.pending?.then(() => this.walk()) ?? this.walk()).finally(() => {
      if (this.pending === walk) this.pending = undefined;
    });
    this.pending = walk;
    return walk;
  }

  statsOf(actor: Actor, seconds: number = this.window.seconds): ActorStats {
    const { thread, ...identity } = this.source.describe(actor);
    const { turns, turnsBefore } = this.source.counterOf(actor);
    const depth = this.source.depthOf(actor);
    return {
      ...identity,
      ...(thread > 0 && { worker: thread - 1 }),
      depth,
      oldestMs: Math.floor(this.ages.observe(actor, turns, depth, monotonicNow())),
      turns: turns >>> 0,
      turnsPerSecond: ((turns - turnsBefore) >>> 0) / seconds,
    };
  }

  close(): void {
    clearTimeout(this.timer);
  }

  private async walk(): Promise<Findings> {
    const { source, ages } = this;
    const { seconds } = this.window;
    const share = this.window.shorten();
    const busiest = new Ranking((stats) => stats.turnsPerSecond);
    const deepest = new Ranking((stats) => stats.depth);
    let depth = 0;
    let oldestMs = 0;
    await visitAll(source.members(), (actor) => {
      const counter = source.counterOf(actor);
      const waiting = source.depthOf(actor);
      const recent = (counter.turns - counter.turnsBefore) >>> 0;
      if (recent / seconds > busiest.bar) busiest.offer(this.statsOf(actor, seconds));
      if (waiting > deepest.bar) deepest.offer(this.statsOf(actor, seconds));
      if (waiting > 0) {
        depth += waiting;
        const age = ages.observe(actor, counter.turns, waiting, monotonicNow());
        oldestMs = Math.max(oldestMs, Math.floor(age));
      }
      if (recent > 0) counter.turnsBefore = (counter.turns - Math.floor(recent * share)) | 0;
    });
    return { depth, oldestMs, busiest: busiest.items, deepest: deepest.items };
  }

  private sampleAges(): void {
    const { env, ages, source } = this;
    if (this.round === undefined) {
      const { turns } = env.scheduler;
      const isAtRest = turns === this.turnsAtRound && env.unfinished === 0 && ages.isEmpty;
      if (isAtRest && !this.isElsewhere) {
        // Waking a thread costs more than the patrol, so an idle one is left asleep.
        env.scheduler.onBusy.push(() => this.timer.refresh());
        return;
      }
      this.turnsAtRound = turns;
      this.round = this.everyone();
    }
    const isOver = visitFor(SAMPLE_MS, this.round, (actor) => {
      const depth = source.depthOf(actor);
      ages.observe(actor, source.counterOf(actor).turns, depth, depth && monotonicNow());
    });
    if (isOver) this.round = undefined;
    this.timer.refresh();
  }

  /** Those with marks come again, so that one that has stopped meanwhile is let go of. */
  private *everyone(): Generator<Actor> {
    yield* this.ages.backlogged();
    yield* this.source.members();
  }
}

/** The actors that score highest, above 0. */
export class Ranking extends Shortlist<ActorStats> {
  private readonly score: (stats: ActorStats) => number;

  constructor(score: (stats: ActorStats) => number) {
    super(TOP_ACTORS, (a, b) => score(b) - score(a));
    this.score = score;
  }

  /** What an actor has to beat. */
  get bar(): number {
    return this.items.length < TOP_ACTORS ? 0 : this.score(this.items[TOP_ACTORS - 1]);
  }
}
