/*
 * AMQueue, the thesis's blocking baseline. Producers share one of two buffers. The consumer turns
 * them to the other, waits for those still writing, and then reads the whole buffer.
 * Records have one size. The ends have the shape of postlane's, so that one loop drives both.
 */
const LINE_WORDS = 32;
const ACTIVE = 0;
const writersWord = (side) => (1 + 2 * side) * LINE_WORDS;
const countWord = (side) => (2 + 2 * side) * LINE_WORDS;
const DATA_START = 5 * LINE_WORDS * 4;
const CLOSED = 2 ** 30;

export function createAmQueue(capacity, recordBytes) {
  const buffer = new SharedArrayBuffer(DATA_START + 2 * capacity * recordBytes);
  return { capacity, recordBytes, buffer };
}

class End {
  side = 0;

  constructor({ capacity, recordBytes, buffer }) {
    this.capacity = capacity;
    this.recordBytes = recordBytes;
    this.words = new Int32Array(buffer);
    this.memory = { view: new DataView(buffer) };
  }

  offsetOf(index) {
    return DATA_START + (this.side * this.capacity + index) * this.recordBytes;
  }
}

export class AmProducer extends End {
  reserve() {
    const { words } = this;
    for (;;) {
      this.side = Atomics.load(words, ACTIVE);
      if (Atomics.add(words, writersWord(this.side), 1) >= 0) break;
      Atomics.sub(words, writersWord(this.side), 1);
    }
    const index = Atomics.add(words, countWord(this.side), 1);
    if (index < this.capacity) return this.offsetOf(index);
    Atomics.sub(words, writersWord(this.side), 1);
    return -1;
  }

  publish() {
    Atomics.sub(this.words, writersWord(this.side), 1);
  }
}

export class AmConsumer extends End {
  offset = 0;
  next = 0;
  count = 0;

  constructor(queue) {
    super(queue);
    this.side = 1;
    Atomics.sub(this.words, writersWord(this.side), CLOSED);
  }

  take() {
    if (this.next === this.count && !this.swap()) return false;
    this.offset = this.offsetOf(this.next);
    return true;
  }

  release() {
    this.next++;
  }

  /** The idle buffer stays closed until now, or a late producer could write out of order. */
  swap() {
    const { words } = this;
    const filled = 1 - this.side;
    if (Atomics.load(words, countWord(filled)) === 0) return false;
    Atomics.store(words, countWord(this.side), 0);
    Atomics.sub(words, writersWord(filled), CLOSED);
    Atomics.add(words, writersWord(this.side), CLOSED);
    Atomics.store(words, ACTIVE, this.side);
    while (Atomics.load(words, writersWord(filled)) !== -CLOSED);
    this.side = filled;
    this.next = 0;
    this.count = Math.min(this.capacity, Atomics.load(words, countWord(filled)));
    return true;
  }
}
