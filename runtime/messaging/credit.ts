// Flow control by credit. A sender may have so much outstanding, and the receiver gives that room back
// in batches as it takes messages.

/** At the sender: what it has sent and not yet had credit for. A link's receiver keeps one as a check. */
export class CreditWindow {
  count = 0;
  bytes = 0;
  private readonly maxCount: number;
  private readonly maxBytes: number;

  constructor(maxCount: number, maxBytes: number) {
    this.maxCount = maxCount;
    this.maxBytes = maxBytes;
  }

  /** While there is any room, a message of any size may go. */
  get hasRoom(): boolean {
    return this.count < this.maxCount && this.bytes < this.maxBytes;
  }

  /** It is their size, and not their number, that leaves no room for more messages. */
  get isFullOfBytes(): boolean {
    return this.count < this.maxCount && this.bytes >= this.maxBytes;
  }

  charge(bytes: number): void {
    this.count++;
    this.bytes += bytes;
  }

  /** Whether that much is outstanding. Credit from another node must be checked with this. */
  covers(count: number, bytes: number): boolean {
    return count <= this.count && bytes <= this.bytes;
  }

  release(count: number, bytes: number): void {
    this.count -= count;
    this.bytes -= bytes;
  }

  /** The receiver has gone, and will give no credit. */
  reset(): void {
    this.count = this.bytes = 0;
  }
}

/** At the receiver: room that has been freed, and that the sender has yet to be told of. */
export class CreditReturn {
  count = 0;
  bytes = 0;

  add(bytes: number): void {
    this.count++;
    this.bytes += bytes;
  }

  /** The sender has been told. */
  clear(): void {
    this.count = this.bytes = 0;
  }
}
