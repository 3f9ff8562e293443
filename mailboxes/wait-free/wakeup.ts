/**
 * Parking and waking, over two shared words.
 *
 * Only the sleeper writes NAP, so a waker that dies halfway hides nothing from the others.
 * The sleeper announces and then looks for work; a waker publishes work and then looks for the
 * announcement. Both are sequentially consistent, so at least one sees the other.
 */
const NAP = 0;
const RINGS = 1;

/** The length of the `Int32Array` that a sleeper and its wakers share. */
export const WAKEUP_WORDS = 2;

/** The side that waits. One thread at a time; a successor starts awake. */
export class Sleeper {
  private readonly words: Int32Array;
  /** Odd while parked. Each parking has its own number. */
  private nap: number;
  private rings = 0;

  constructor(words: Int32Array) {
    this.words = words;
    this.nap = Atomics.load(words, NAP);
    this.unpark();
  }

  /** Announces a nap. False, and awake again, when `hasWork` finds that work arrived meanwhile. */
  park(hasWork: () => boolean): boolean {
    this.rings = Atomics.load(this.words, RINGS);
    this.nap = (this.nap + 1) | 1;
    Atomics.store(this.words, NAP, this.nap);
    if (!hasWork()) return true;
    this.unpark();
    return false;
  }

  unpark(): void {
    if ((this.nap & 1) === 0) return;
    this.nap = (this.nap + 1) | 0;
    Atomics.store(this.words, NAP, this.nap);
  }

  /** After `park`: blocks the thread until a ring. False on timeout. */
  waitSync(timeoutMs: number): boolean {
    return Atomics.wait(this.words, RINGS, this.rings, timeoutMs) !== 'timed-out';
  }

  /** After `park`: resolves at the next ring. It does not keep the event loop alive. */
  async wait(timeoutMs: number = Infinity): Promise<boolean> {
    const { value } = Atomics.waitAsync(this.words, RINGS, this.rings, timeoutMs);
    return (await value) !== 'timed-out';
  }
}

/** The side that publishes work. Each thread has its own. */
export class Waker {
  private readonly words: Int32Array;
  private answered = 0;

  constructor(words: Int32Array) {
    this.words = words;
  }

  /**
   * After publishing work: whether the sleeper needs waking. True once for each nap. Nap numbers
   * repeat after 2^31 naps, so one that comes exactly that long after the last answered is missed.
   */
  isOwed(): boolean {
    const nap = Atomics.load(this.words, NAP);
    if ((nap & 1) === 0 || nap === this.answered) return false;
    this.answered = nap;
    return true;
  }

  /** After publishing work: rings if the sleeper is parked. */
  wake(): void {
    if (this.isOwed()) this.ring();
  }

  /** Rings whether or not the sleeper is parked. */
  ring(): void {
    Atomics.add(this.words, RINGS, 1);
    Atomics.notify(this.words, RINGS);
  }
}
