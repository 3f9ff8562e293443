import { setImmediate } from '../../mailboxes/timers.ts';
import { type Bundle, BundleWriter } from './record-batch.ts';

export const BUNDLE_BYTES = 2 ** 20;
/** So that a link's buffer is never overrun, however much is waiting. */
const MAX_BUNDLES_OUT = 3;

/** Records for one node, in order. Those of one turn of the event loop travel together. */
export class Stream {
  isClosed = false;
  private readonly send: (bundle: Bundle) => Promise<unknown>;
  private readonly onBroken: () => void;
  private readonly waiting: BundleWriter[] = [];
  /** Of the last bundle. */
  private weight = 0;
  private out = 0;
  private isDue = false;

  /** `send` resolves once the other node has read the bundle. */
  constructor(send: (bundle: Bundle) => Promise<unknown>, onBroken: () => void) {
    this.send = send;
    this.onBroken = onBroken;
  }

  /** Where to write a record of about that many bytes. */
  next(weight: number): BundleWriter {
    const { waiting } = this;
    if (this.isClosed) return new BundleWriter();
    this.weight += weight;
    if (waiting.length === 0 || this.weight > BUNDLE_BYTES) {
      waiting.push(new BundleWriter());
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
    for (; this.out < MAX_BUNDLES_OUT && this.waiting.length > 0; this.out++) {
      this.send((this.waiting.shift() as BundleWriter).finish()).then(
        () => {
          this.out--;
          this.flush();
        },
        () => this.isClosed || this.onBroken(),
      );
    }
  };
}
