import type { Parts } from './backlog.ts';
import { type Block, BlockCursor, endOf, sizeOf, totalSizeOf } from './blocks.ts';
import { Deadlines } from './deadlines.ts';
import { ltqueue } from './ltqueue.ts';
import { type Message, type MessageOf, refusal } from './messages.ts';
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

/** In a slot: the lane's next timestamp has yet to be fetched, so no other lane may go first. */
const UNKNOWN = 0;

/** The consumer's view of one producer. */
interface Lane {
  readonly producer: string;
  readonly node: string;
  readonly run: string;
  readonly rank: number;
  /** `'late'`: a fetch is overdue. `'away'`: its session ended. `'left'`: it will not be back. */
  state: 'present' | 'late' | 'away' | 'left';
  /** The number of the lane's first record at this consumer. */
  readonly start: number;
  /** Records below `first` are consumed, and those below `fetched` have been on this node. */
  first: number;
  fetched: number;
  readonly blocks: Block[];
  heldBytes: number;
  /** The timestamp of record number `fetched`. */
  nextTimestamp: number;
  fetch: MessageOf<'fetch'> | undefined;
  isSkipped: boolean;
}

/**
 * The consumer of `slotqueue` and `ltqueue`. It hosts the queue's words, fetches blocks ahead from
 * all lanes at once, and hands them out by timestamp. It waits only for the lane that is oldest.
 */
export class LaneConsumer extends BlockCursor implements Consumer, Endpoint {
  heldBytes = 0;
  private readonly parts: Parts<ConsumerListener>;
  private readonly merge: Merge;
  private readonly remote = new RemoteMemory();
  private readonly words = this.remote.words;
  private readonly lanes = new Map<string, Lane>();
  private readonly ranks: (Lane | undefined)[] = [];
  private readonly deadlines: Deadlines<Lane>;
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
    this.deadlines = new Deadlines(parts.surroundings.clock, parts.settings.deadlineMs, (lane) => {
      this.skip(lane, 'late');
      this.wakeIfReady();
    });
  }

  get depth(): number {
    let depth = 0;
    for (const lane of this.lanes.values()) depth += this.lastOf(lane) - lane.first;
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

  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    this.announceFreed();
    for (const lane of this.lanes.values()) {
      const { producer } = lane;
      this.send(lane, { kind: 'dismiss', producer, isCrowded: false, isSettled: true });
    }
    this.lanes.clear();
    this.ranks.length = this.left = this.heldBytes = 0;
    this.inHand = undefined;
    this.deadlines.close();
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
      this.prefetch(lane);
    }
    this.wakeIfReady();
  }

  peerDown(node: string, isGone: boolean): void {
    for (const lane of this.lanes.values()) {
      if (lane.node !== node || lane.state === 'left') continue;
      if (isGone) this.abandon(lane);
      else {
        this.endFetch(lane);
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
        const block = lane.blocks.shift() as Block;
        this.hold(lane, -sizeOf(block));
        this.enter(block, lane.first);
        this.inHand = lane;
        this.refresh(lane);
        this.prefetch(lane);
        return true;
      }
      if (lane?.blocks.length === 0 && this.canFetch(lane) && slot !== EMPTY) {
        if (!lane.fetch) this.fetch(lane, slot !== UNKNOWN);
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
      this.parts.surroundings.send(node, dismissal);
      return;
    }
    lane.state = 'present';
    const { rank, start, first } = lane;
    const indices = { start, first, last: this.lastOf(lane), drawn: this.words[drawnAt(rank)] };
    this.send(lane, { kind: 'joined', producer, rank, ...indices, hasTree: this.merge.hasTree });
    this.prefetch(lane);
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

  private prefetch(lane: Lane): void {
    const worthwhile = this.shareBytes / 2;
    if (!lane.fetch && this.canFetch(lane) && this.roomFor(lane) >= worthwhile) {
      this.fetch(lane, false);
    }
  }

  /** Only the block that is due next may exceed the budget, and only it is fetched `atLeastOne`. */
  private fetch(lane: Lane, atLeastOne: boolean): void {
    const { producer, fetched: from } = lane;
    const maxBytes = this.roomFor(lane);
    lane.fetch = { kind: 'fetch', producer, from, to: this.lastOf(lane), maxBytes, atLeastOne };
    this.hold(lane, maxBytes);
    this.deadlines.start(lane);
    this.send(lane, lane.fetch);
  }

  private accept(lane: Lane, { blocks, nextTimestamp }: MessageOf<'fetched'>): void {
    if (!lane.fetch || !answers(lane.fetch, blocks, nextTimestamp)) {
      throw refusal('blocks that are not the ones it asked for');
    }
    this.endFetch(lane);
    for (const block of blocks) {
      lane.blocks.push(block);
      lane.fetched = endOf(block);
      this.hold(lane, sizeOf(block));
    }
    lane.nextTimestamp = nextTimestamp;
    lane.state = 'present';
    if (blocks.length > 0) this.prefetch(lane);
    // A needless refresh would fail the swaps of producers that are climbing the tree.
    if (this.words[slotAt(lane.rank)] !== this.frontOf(lane)) this.refresh(lane);
    this.reportIfResumed(lane);
  }

  private endFetch(lane: Lane): void {
    this.hold(lane, -(lane.fetch?.maxBytes ?? 0));
    lane.fetch = undefined;
    this.deadlines.stop(lane);
  }

  private skip(lane: Lane, state: 'late' | 'away'): void {
    lane.state = state;
    this.refresh(lane);
    if (lane.isSkipped || lane.fetched === this.lastOf(lane)) return;
    lane.isSkipped = true;
    this.report('lane-skipped', lane, this.lastOf(lane) - lane.fetched);
  }

  private reportIfResumed(lane: Lane): void {
    if (!lane.isSkipped) return;
    lane.isSkipped = false;
    this.report('lane-resumed', lane, this.lastOf(lane) - lane.first);
  }

  /** What has been fetched is still delivered. The rest is lost. */
  private abandon(lane: Lane): void {
    const records = this.lastOf(lane) - lane.fetched;
    this.endFetch(lane);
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
    this.parts.surroundings.clock.soon(() => {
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
    return lane.blocks[0]?.timestamp ?? (this.canFetch(lane) ? lane.nextTimestamp : EMPTY);
  }

  private refresh(lane: Lane): void {
    this.setSlot(lane.rank, this.frontOf(lane));
  }

  private setSlot(rank: number, timestamp: number): void {
    this.words[slotAt(rank)] = timestamp;
    this.merge.slotChanged(this.words, rank);
  }

  private get shareBytes(): number {
    return Math.ceil(this.parts.settings.prefetchBytes / this.lanes.size);
  }

  private roomFor(lane: Lane): number {
    const freeBytes = this.parts.settings.prefetchBytes - this.heldBytes;
    return Math.max(0, Math.min(freeBytes, this.shareBytes - lane.heldBytes));
  }

  private hold(lane: Lane, bytes: number): void {
    lane.heldBytes += bytes;
    this.heldBytes += bytes;
  }

  private canFetch(lane: Lane): boolean {
    return lane.state === 'present' && lane.fetched < this.lastOf(lane);
  }

  private lastOf({ rank }: Lane): number {
    return this.words[lastAt(rank)];
  }

  private send(lane: Lane, message: Message): void {
    if (isLinked(lane)) this.parts.surroundings.send(lane.node, message);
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

function answers(fetch: MessageOf<'fetch'>, blocks: readonly Block[], next: number): boolean {
  if (next === EMPTY) return false;
  if (blocks.length === 0) return !fetch.atLeastOne && next !== UNKNOWN;
  let expected = fetch.from;
  for (const block of blocks) {
    if (block.first !== expected || block.timestamp === EMPTY) return false;
    expected = endOf(block);
  }
  const fits = totalSizeOf(blocks) <= fetch.maxBytes || (fetch.atLeastOne && blocks.length === 1);
  return fits && expected <= fetch.to;
}
