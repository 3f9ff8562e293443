import { type Memory, memoryOf } from '../../mailboxes/memory.ts';

const SCRATCH_BYTES = 16 * 1024;

/** Room for one record at a time, for a wire that hands each on as it is published. */
export class RecordBuffer {
  private readonly usual = memoryOf(new Uint8Array(SCRATCH_BYTES));
  memory: Memory = this.usual;
  limit = SCRATCH_BYTES;

  reserve(minBytes: number): number {
    if (minBytes > this.limit) this.use(memoryOf(new Uint8Array(minBytes)));
    return 0;
  }

  /** The record just written. The next one overwrites it. */
  protected written(length: number): Uint8Array {
    const bytes = this.memory.bytes.subarray(0, length);
    this.use(this.usual);
    return bytes;
  }

  private use(memory: Memory): void {
    this.memory = memory;
    this.limit = memory.bytes.length;
  }
}
