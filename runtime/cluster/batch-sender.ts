import { setImmediate } from '../../mailboxes/timers.ts';
import { BatchWriter, type RecordBatch } from './record-batch.ts';

export const BATCH_BYTES = 2 ** 20;
/** So that a link's buffer is never overrun, however much is waiting. */
const MAX_BATCHES_OUT = 3;

/** Records for one node, in order. Those of one turn of the event loop travel together. */
export class BatchSender {
  isClosed = false;
  private readonly send: (batch: RecordBatch) => Promise<unknown>;
  private readonly onBroken: () => void;
  private readonly waiting: BatchWriter[] = [];
  /** Of the last batch. */
  private weight = 0;
  private out = 0;
  private isDue = false;

  /** `send` resolves once the other node has read the batch. */
  constructor(send: (batch: RecordBatch) => Promise<unknown>, onBroken: () => void) {
    this.send = send;
    this.onBroken = onBroken;
  }

  /** Where to write a record of about that many bytes. */
  next(weight: number): BatchWriter {
    const { waiting } = this;
    if (this.isClosed) return new BatchWriter();
    this.weight += weight;
    if (waiting.length === 0 || this.weight > BATCH_BYTES) {
      waiting.push(new BatchWriter());
      this.weight = weight;
    }
    if (!this.isDue) setImmediate(this.flush);
    this.isDue = true;
    return waiting[waiting.length - 1];
  }

  /** Nothing more is sent. */
  close(): void {
    this.isClosed = true;
    this.waiting.length = 0;
  }

  private readonly flush = (): void => {
    this.isDue = false;
    for (; this.out < MAX_BATCHES_OUT && this.waiting.length > 0; this.out++) {
      this.send((this.waiting.shift() as BatchWriter).finish()).then(
        () => {
          this.out--;
          this.flush();
        },
        () => this.isClosed || this.onBroken(),
      );
    }
  };
}
