import { BlockCursor } from './blocks.ts';
import { Fetcher, type Lane, UNKNOWN } from './fetcher.ts';
import { ltqueue } from './ltqueue.ts';
import { type Message, type MessageOf, refusal } from './messages.ts';
import type { Parts } from './producer-base.ts';
import type { Consumer, ConsumerListener, Endpoint } from './queue.ts';
import {
  drawnAt,
  EMPTY,
  lastAt,
  MAX_PRODUCERS,
  type Merge,
  NO_RANK,
  RemoteMemory,
  slotAt,
} from './remote-memory.ts';
import { slotqueue } from './slotqueue.ts';

/**
 * The consumer of `slotqueue` and `ltqueue`. It hosts the queue's words, admits the lanes, and
 * hands out their blocks by timestamp. It waits only for the lane that is oldest.
 */
export class LaneConsumer extends BlockCursor implements Consumer, Endpoint {
  private readonly parts: Parts<ConsumerListener>;
  private readonly merge: Merge;
  private readonly remote = new RemoteMemory();
  private readonly words = this.remote.words;
  private readonly lanes = new Map<string, Lane>();
  private readonly ranks: (Lane | undefined)[] = [];
  private readonly fetcher: Fetcher;
  /** Lanes whose producers have yet to hear of freed room. */
  private readonly freed = new Set<Lane>();
  private inHand: Lane | undefined;
  private freeingIsScheduled = false;
  private isWaiting = true;
  private closed = false;

  constructor(parts: Parts<ConsumerListener>) {
    super();
    this.parts = parts;
    this.merge = parts.settings.algorithm === 'ltqueue' ? ltqueue : slotqueue;
    this.fetcher = new Fetcher(parts, this.words, this.lanes, (lane) => {
      this.skip(lane, 'late');
      this.wakeIfReady();
    });
  }

  get heldBytes(): number {
    return this.fetcher.heldBytes;
  }

  get depth(): number {
    let depth = 0;
    for (const lane of this.lanes.values()) depth += this.fetcher.lastOf(lane) - lane.first;
    return depth;
  }

  get isEmpty(): boolean {
    return this.closed || (this.left === 0 && this.merge.oldest(this.words) === NO_RANK);
  }

  take(): boolean {
    this.isWaiting = this.left === 0 && !this.enterOldest();
    return !this.isWaiting;
  }

  release(): void {
    const lane = this.inHand;
    if (!lane) return;
    this.step();
    lane.first = this.number;
    if (!this.freeingIsScheduled) this.scheduleFreeing();
    if (this.left > 0) return;
    this.inHand = undefined;
    this.freed.add(lane);
    this.removeIfDone(lane);
  }

  barrier(): () => boolean {
    const { fetcher } = this;
    const tails = Array.from(this.lanes.values(), (lane) => ({ lane, last: fetcher.lastOf(lane) }));
    const hasMore = (lane: Lane): boolean =>
      lane === this.inHand || lane.blocks.length > 0 || fetcher.canFetch(lane);
    return () =>
      tails.every(({ lane, last }) => lane.first >= last || !hasMore(lane)) || this.isEmpty;
  }

  /** An enqueue takes effect in this consumer's own words. */
  catchUp(done: () => void): void {
    done();
  }

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    this.announceFreed();
    for (const lane of this.lanes.values()) {
      const { producer } = lane;
      this.send(lane, { kind: 'dismiss', producer, isCrowded: false, isSettled: true });
    }
    this.lanes.clear();
    this.ranks.length = this.left = 0;
    this.inHand = undefined;
    this.fetcher.close();
    this.parts.forget();
  }

  receive(from: string, message: Message): void {
    if (!('producer' in message) || 'consumer' in message) return;
    const lane = this.lanes.get(message.producer);
    if (lane && lane.node !== from) throw refusal('a message about another node’s lane');
    if (message.kind === 'join') this.join(from, lane, message);
    // What follows a refused join, or was meant for an earlier queue of this name, has no lane.
    else if (!lane || !isLinked(lane)) return;
    else if (message.kind === 'fetched') this.accept(lane, message);
    else if (message.kind === 'leave') this.abandon(lane);
    else if (message.kind === 'operate') {
      const values = this.remote.serve(lane.rank, message.operations);
      this.send(lane, { kind: 'results', producer: lane.producer, values });
      this.fetcher.prefetch(lane);
    }
    this.wakeIfReady();
  }

  peerDown(node: string, isGone: boolean): void {
    for (const lane of this.lanes.values()) {
      if (lane.node !== node || lane.state === 'left') continue;
      if (isGone) this.abandon(lane);
      else {
        this.fetcher.endFetch(lane);
        this.skip(lane, 'away');
      }
    }
    this.wakeIfReady();
  }

  /** The dequeue. It takes effect here, for the whole block. */
  private enterOldest(): boolean {
    while (!this.closed) {
      const rank = this.merge.oldest(this.words);
      if (rank === NO_RANK) break;
      const lane = this.ranks[rank];
      const slot = this.words[slotAt(rank)];
      if (lane?.blocks[0]?.timestamp === slot) {
        this.enter(this.fetcher.take(lane), lane.first);
        this.inHand = lane;
        this.refresh(lane);
        this.fetcher.prefetch(lane);
        return true;
      }
      if (lane?.blocks.length === 0 && this.fetcher.canFetch(lane) && slot !== EMPTY) {
        if (!lane.fetch) this.fetcher.fetch(lane, slot !== UNKNOWN);
        break;
      }
      // The producer of a skipped lane has filled its slot, though it has older records.
      this.setSlot(rank, lane ? this.frontOf(lane) : EMPTY);
    }
    return false;
  }

  private wakeIfReady(): void {
    if (this.isWaiting && this.take()) this.parts.listener.wake();
  }

  private join(node: string, known: Lane | undefined, request: MessageOf<'join'>): void {
    const { producer, run } = request;
    if (known && (known.state !== 'away' || known.run !== run)) throw refusal('a lane’s namesake');
    // A node that restarts after it was given up as unreachable shows it only here.
    for (const old of this.lanes.values()) {
      if (old.state === 'away' && old.node === node && old.run !== run) this.abandon(old);
    }
    const lane = known ?? this.addLane(node, request);
    if (!lane) {
      const dismissal = { kind: 'dismiss', producer, isCrowded: true, isSettled: false } as const;
      this.parts.env.send(node, dismissal);
      return;
    }
    lane.state = 'present';
    const { rank, start, first } = lane;
    const indices = {
      start,
      first,
      last: this.fetcher.lastOf(lane),
      drawn: this.words[drawnAt(rank)],
    };
    this.send(lane, { kind: 'joined', producer, rank, ...indices, hasTree: this.merge.hasTree });
    this.fetcher.prefetch(lane);
    // Also finishes any climb of the tree that the lost session cut short.
    this.refresh(lane);
    this.reportIfResumed(lane);
  }

  private addLane(node: string, { producer, run, first }: MessageOf<'join'>): Lane | undefined {
    if (this.lanes.size === MAX_PRODUCERS) {
      const away = [...this.lanes.values()].find(
        (lane) => lane.state === 'away' && lane.first === lane.fetched,
      );
      if (!away) return undefined;
      this.abandon(away);
    }
    let rank = 0;
    while (this.ranks[rank]) rank++;
    // The new root is refreshed with this lane's slot, before anything else runs.
    if (rank === this.remote.ranks) this.remote.grow();
    const lane: Lane = {
      producer,
      node,
      run,
      rank,
      state: 'present',
      start: first,
      first,
      fetched: first,
      blocks: [],
      heldBytes: 0,
      nextTimestamp: UNKNOWN,
      fetch: undefined,
      isSkipped: false,
    };
    this.words[lastAt(rank)] = first;
    this.lanes.set(producer, lane);
    this.ranks[rank] = lane;
    return lane;
  }

  private accept(lane: Lane, answer: MessageOf<'fetched'>): void {
    this.fetcher.accept(lane, answer);
    // A needless refresh would fail the swaps of producers that are climbing the tree.
    if (this.words[slotAt(lane.rank)] !== this.frontOf(lane)) this.refresh(lane);
    this.reportIfResumed(lane);
  }

  private skip(lane: Lane, state: 'late' | 'away'): void {
    lane.state = state;
    this.refresh(lane);
    if (lane.isSkipped || lane.fetched === this.fetcher.lastOf(lane)) return;
    lane.isSkipped = true;
    this.report('lane-skipped', lane, this.fetcher.lastOf(lane) - lane.fetched);
  }

  private reportIfResumed(lane: Lane): void {
    if (!lane.isSkipped) return;
    lane.isSkipped = false;
    this.report('lane-resumed', lane, this.fetcher.lastOf(lane) - lane.first);
  }

  /** What has been fetched is still delivered. The rest is lost. */
  private abandon(lane: Lane): void {
    const records = this.fetcher.lastOf(lane) - lane.fetched;
    this.fetcher.endFetch(lane);
    lane.state = 'left';
    this.words[lastAt(lane.rank)] = lane.fetched;
    this.refresh(lane);
    this.removeIfDone(lane);
    if (records > 0) this.report('lane-lost', lane, records);
  }

  private removeIfDone(lane: Lane): void {
    if (lane.state !== 'left' || lane.first < lane.fetched) return;
    this.lanes.delete(lane.producer);
    this.ranks[lane.rank] = undefined;
  }

  private scheduleFreeing(): void {
    this.freeingIsScheduled = true;
    this.parts.env.clock.soon(() => {
      this.freeingIsScheduled = false;
      this.announceFreed();
    });
  }

  private announceFreed(): void {
    if (this.inHand) this.freed.add(this.inHand);
    for (const lane of this.freed) {
      this.send(lane, { kind: 'free', producer: lane.producer, first: lane.first });
    }
    this.freed.clear();
  }

  private frontOf(lane: Lane): number {
    return lane.blocks[0]?.timestamp ?? (this.fetcher.canFetch(lane) ? lane.nextTimestamp : EMPTY);
  }

  private refresh(lane: Lane): void {
    this.setSlot(lane.rank, this.frontOf(lane));
  }

  private setSlot(rank: number, timestamp: number): void {
    this.words[slotAt(rank)] = timestamp;
    this.merge.slotChanged(this.words, rank);
  }

  private send(lane: Lane, message: Message): void {
    if (isLinked(lane)) this.parts.env.send(lane.node, message);
  }

  private report(
    type: `lane-${'skipped' | 'resumed' | 'lost'}`,
    lane: Lane,
    records: number,
  ): void {
    this.parts.listener.report({ type, node: lane.node, records });
  }
}

const isLinked = ({ state }: Lane): boolean => state === 'present' || state === 'late';
