import { refusal } from './messages.ts';

// An operation is four numbers: its code, an address and two operands. Each gives back the word
// as it was before.
const READ = 0;
const WRITE = 1;
const FETCH_AND_ADD = 2;
const COMPARE_AND_SWAP = 3;
const OPERATION_LENGTH = 4;
const NAMES = ['read', 'write', 'fetch-and-add', 'compare-and-swap'];
const MAX_OPERATIONS = 16;

export type Operation = readonly [code: number, address: number, a: number, b: number];
export const read = (address: number): Operation => [READ, address, 0, 0];
export const write = (address: number, value: number): Operation => [WRITE, address, value, 0];
export const fetchAndAdd = (address: number, amount: number): Operation => [
  FETCH_AND_ADD,
  address,
  amount,
  0,
];
export const compareAndSwap = (address: number, expected: number, value: number): Operation => [
  COMPARE_AND_SWAP,
  address,
  expected,
  value,
];

/** A producer's side of an algorithm. Each `yield` is a round trip, and gives back its results. */
export type Trips = Generator<readonly Operation[], void, readonly number[]>;

export const MAX_PRODUCERS = 1024;
/** The most timestamps that one enqueue takes. */
export const MAX_BLOCKS_PER_ENQUEUE = 4096;
/** In a slot: the lane has nothing for the consumer. */
export const EMPTY = Number.MAX_SAFE_INTEGER;
export const NO_RANK = -1;
/** As the value for a slot: what the producer's latest fetch-and-add gave. It saves a round trip. */
const DRAWN = 0;

export const COUNTER = 0;
/** There are `2 ** height` ranks. It only grows. */
export const HEIGHT = 1;
const RANKS_AT = 2;
const WORDS_PER_RANK = 4;
/** How many records the rank's lane has ever held. */
export const lastAt = (rank: number): number => RANKS_AT + rank * WORDS_PER_RANK;
/** The timestamp of the lane's oldest record, or less. */
export const slotAt = (rank: number): number => lastAt(rank) + 1;
/**
 * The tree node `level` steps above a rank. It lies with the last rank of its left half, so no
 * node moves when the tree grows.
 */
export const nodeAt = (level: number, rank: number): number =>
  lastAt(((rank >> level) << level) + (1 << (level - 1)) - 1) + 2;

/** The first timestamp that the rank last drew, for a producer that missed the answer. */
export const drawnAt = (rank: number): number => lastAt(rank) + 3;

/** A node holds a version, which wraps after 2^41 changes, and the rank that wins below it. */
const VERSION = 2 * MAX_PRODUCERS;
export const rankIn = (node: number): number => (node % VERSION) - 1;
export const nextNode = (node: number, rank: number): number =>
  ((node - (node % VERSION) + VERSION) % 2 ** 52) + rank + 1;

/** The blocks of one enqueue. */
export interface Batch {
  readonly blocks: number;
  /** The number of the record after them. */
  readonly last: number;
  /** Gives them consecutive timestamps. */
  stamp(first: number): void;
}

/**
 * Draws timestamps for a batch and shows it to the consumer. A slot that is not empty belongs to an
 * older record of the lane, and the consumer, which now sees `last`, moves it on. The link keeps
 * order, so the producer has the timestamps before the consumer can ask for the blocks.
 */
export const append = (rank: number, { blocks, last }: Batch): Operation[] => [
  fetchAndAdd(COUNTER, blocks),
  write(lastAt(rank), last),
  compareAndSwap(slotAt(rank), EMPTY, DRAWN),
];

/** How the lanes of a queue are merged into one order. */
export interface Merge {
  readonly hasTree: boolean;
  /** Producer: the whole enqueue. */
  enqueue(rank: number, batch: Batch): Trips;
  /** Consumer: the rank whose slot is least, or `NO_RANK`. */
  oldest(words: readonly number[]): number;
  /** Consumer: takes account of a slot that it has set. */
  slotChanged(words: number[], rank: number): void;
}

/**
 * The words of one queue, on its consumer's node. The consumer uses them directly. Producers send
 * requests, and the operations of one request run with no other step between them.
 */
export class RemoteMemory {
  readonly words = [1, 0, 0, EMPTY, 0, 0];

  get ranks(): number {
    return 1 << this.words[HEIGHT];
  }

  /** Doubles the ranks. The new root is the consumer's to refresh. */
  grow(): void {
    for (let added = this.ranks; added > 0; added--) this.words.push(0, EMPTY, 0, 0);
    this.words[HEIGHT]++;
  }

  /** Runs a request of the producer at `rank`, or none of it if any operation is not allowed. */
  serve(rank: number, request: readonly number[]): number[] {
    if (request.length % OPERATION_LENGTH || request.length > MAX_OPERATIONS * OPERATION_LENGTH) {
      throw refusal(`a request of ${request.length} numbers`);
    }
    const operations: Operation[] = [];
    for (let at = 0; at < request.length; at += OPERATION_LENGTH) {
      const operation = [request[at], request[at + 1], request[at + 2], request[at + 3]] as const;
      const [code, address] = operation;
      const name = NAMES[code] ?? `operation ${code}`;
      if (address >= this.words.length) throw refusal(`a ${name} out of bounds, at ${address}`);
      if (!this.allows(rank, operation)) {
        throw refusal(`a ${name} at ${address}, which producer ${rank} may not make`);
      }
      operations.push(operation);
    }
    return operations.map(([code, address, a, b]) => {
      const old = this.words[address];
      if (code === WRITE) this.words[address] = a;
      else if (code === FETCH_AND_ADD) {
        this.words[address] = old + a;
        this.words[drawnAt(rank)] = old;
      } else if (code === COMPARE_AND_SWAP && old === a) {
        this.words[address] = address === slotAt(rank) ? this.words[drawnAt(rank)] : b;
      }
      return old;
    });
  }

  /** A producer reads anything, draws timestamps, and changes its own words and their ancestors. */
  private allows(rank: number, [code, address, a, b]: Operation): boolean {
    if (code === READ) return true;
    if (code === FETCH_AND_ADD) return address === COUNTER && a <= MAX_BLOCKS_PER_ENQUEUE;
    if (code === WRITE) return address === lastAt(rank) && a >= this.words[address];
    if (code !== COMPARE_AND_SWAP) return false;
    if (address === slotAt(rank)) return a === EMPTY && b === DRAWN;
    const winner = rankIn(b);
    for (let level = 1; level <= this.words[HEIGHT]; level++) {
      if (address !== nodeAt(level, rank)) continue;
      return b === nextNode(a, winner) && (winner === NO_RANK || winner >> level === rank >> level);
    }
    return false;
  }
}
