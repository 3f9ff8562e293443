import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Database } from '../../mailboxes/recoverable/postgres/database.ts';
import type { Membership, Survey } from '../../mailboxes/recoverable/postgres/membership.ts';
import type { PostgresStore } from '../../mailboxes/recoverable/postgres/postgres-store.ts';
import { SHARDS } from '../../mailboxes/recoverable/postgres/rows.ts';
import { clearTimeout, monotonicNow, setTimeout } from '../../mailboxes/timers.ts';
import { type Settings, surveyMs } from './options.ts';

/** Whoever runs the actors of the shards that a node holds. None of these may throw or reject. */
export interface ShardListener {
  /** The store now holds these. */
  gained(shards: readonly number[]): void;
  /** Resolves once nothing more will be written to these, or answered from them. */
  release(shards: readonly number[]): Promise<void>;
  /** The store has just been fenced: nothing that was loaded can be trusted. */
  fenced(error: PostlaneError): void;
  /** After `fenced`. Resolves once nothing from before will be written any more. */
  restart(): Promise<void>;
  /** The cluster has been looked at, and the store's epochs brought in line. */
  surveyed(survey: Survey): void;
  /** Upkeep failed in a way that time will not cure. It is tried again all the same. */
  failed(error: unknown): void;
}

/** How often a node looks while shards are on the move, or a call waits for one. */
const HURRIED_MS = 25;

/**
 * A member's fair share of the shards. The oldest members get the odd ones. When all are leaving
 * they keep their shares, so that each can finish its work.
 */
function shareOf({ members }: Survey, id: string): number {
  const areAllLeaving = members.every(({ isLeaving }) => isLeaving);
  const staying = members.filter(({ isLeaving }) => areAllLeaving || !isLeaving);
  const place = staying.findIndex((member) => member.id === id);
  if (place < 0) return 0;
  return Math.floor(SHARDS / staying.length) + (place < SHARDS % staying.length ? 1 : 0);
}

/**
 * Keeps a member at its share of the shards. Each step acts on a fresh look at the database, and
 * only one runs at a time, so a statement whose answer was lost needs no special care.
 *
 * A shard is held from when a survey shows it as ours at a new epoch. Once given up, it is never
 * held again at that epoch.
 */
export class ShardBalancer {
  private readonly database: Database;
  private readonly membership: Membership;
  private readonly store: PostgresStore;
  private readonly listener: ShardListener;
  private readonly restMs: number;
  /** By shard, the last epoch that was held, and the last that was given up. */
  private readonly taken: number[] = new Array(SHARDS).fill(0);
  private readonly retired: number[] = new Array(SHARDS).fill(0);
  private releasing: Promise<void> | undefined;
  private isLeaving = false;
  private isStopped = false;
  private isHurried = false;
  private wake: (() => void) | undefined;
  private hasHandedOver = false;
  private steps: Promise<void> | undefined;

  constructor(
    parts: { database: Database; membership: Membership; store: PostgresStore },
    settings: Settings,
    listener: ShardListener,
  ) {
    this.database = parts.database;
    this.membership = parts.membership;
    this.store = parts.store;
    this.listener = listener;
    this.restMs = surveyMs(settings);
    this.store.onFenced = (error) => {
      listener.fenced(error);
      this.hurry();
    };
  }

  /** Resolves after the first step, when whatever was free of this member's share is held. */
  async start(): Promise<void> {
    const first = this.tryStep();
    this.steps = first.then(() => this.keepStepping());
    await first;
  }

  /** Has the next step come soon. */
  hurry(): void {
    this.isHurried = true;
    this.wake?.();
  }

  /** Leaves the shards to the members that are staying, if there are any. */
  handOver(): void {
    this.isLeaving = true;
    this.hurry();
  }

  /** After `handOver`: there is nothing more to hand over. */
  get isSettled(): boolean {
    return this.hasHandedOver || this.isStopped;
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.hurry();
    await this.steps;
  }

  private async keepStepping(): Promise<void> {
    while (!this.isStopped) {
      await this.rest();
      if (!this.isStopped) await this.tryStep();
    }
  }

  private rest(): Promise<void> {
    const began = monotonicNow();
    return new Promise((resolve) => {
      let timer = setTimeout(resolve, this.restMs);
      this.wake = () => {
        this.wake = undefined;
        clearTimeout(timer);
        const ms = this.isStopped ? 0 : began + HURRIED_MS - monotonicNow();
        timer = setTimeout(resolve, Math.max(0, ms));
      };
      if (this.isHurried) this.wake();
    });
  }

  private async tryStep(): Promise<void> {
    this.wake = undefined;
    this.isHurried = false;
    try {
      await this.step();
    } catch (error) {
      if (!this.isStopped && !this.database.mayPass(error)) this.listener.failed(error);
    }
  }

  private async step(): Promise<void> {
    const { membership, store, retired } = this;
    const { id } = membership.identity;
    if (store.fence && !this.isStopped) await this.startAfresh();
    let survey = await (this.isLeaving ? membership.announceLeaving() : membership.survey());
    if (!this.isLeaving && !survey.members.some((member) => member.id === id)) {
      if ((await membership.join()).length > 0) {
        const text = `While this process was away, another took its place in the ${this.database.label}. Calls wait until one of the two is stopped.`;
        throw new PostlaneError('STORE_LOCKED', text);
      }
      survey = await membership.survey();
    }
    if (survey.leases.some(({ owner, epoch }, shard) => owner === id && epoch === retired[shard])) {
      survey = await membership.vacate(retired);
    }
    const lacking = shareOf(survey, id) - survey.leases.filter(({ owner }) => owner === id).length;
    if (lacking > 0 && survey.leases.some(({ isFree }) => isFree)) {
      survey = await membership.claim(lacking);
    }
    if (!this.isStopped) this.follow(survey);
  }

  private follow(survey: Survey): void {
    const { store, listener, taken } = this;
    const { id } = this.membership.identity;
    const { leases } = survey;
    const isLost = (shard: number): boolean =>
      leases[shard].owner !== id || leases[shard].epoch !== store.epochs[shard];
    if (store.held.some(isLost)) store.fenceOff();
    if (store.fence) return;
    const ours = leases.flatMap(({ owner }, shard) => (owner === id ? shard : []));
    const gained = ours.filter((shard) => leases[shard].epoch !== taken[shard]);
    for (const shard of gained) store.epochs[shard] = taken[shard] = leases[shard].epoch;
    if (gained.length > 0) listener.gained(gained);
    const share = shareOf(survey, id);
    const excess = store.held.slice(share);
    if (excess.length > 0) this.releasing ??= this.release(excess);
    listener.surveyed(survey);
    const self = survey.members.find((member) => member.id === id);
    this.hasHandedOver = self?.isLeaving !== false && ours.length <= share;
    if (ours.length < share) this.hurry();
  }

  /** Beside the steps, since a handler may take long to finish. */
  private async release(shards: readonly number[]): Promise<void> {
    const { store, taken, retired } = this;
    const epochs = [...taken];
    await this.listener.release(shards);
    // A commit under way still names these shards, and would be fenced if they were vacated now.
    await store.letGo(shards);
    for (const shard of shards) retired[shard] = epochs[shard];
    this.releasing = undefined;
    this.hurry();
  }

  private async startAfresh(): Promise<void> {
    const { store, retired } = this;
    await this.releasing;
    await this.listener.restart();
    for (const shard of store.held) retired[shard] = store.epochs[shard];
    await store.reset();
  }
}
