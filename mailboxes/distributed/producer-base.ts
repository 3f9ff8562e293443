import { type Delivery, PostlaneError } from '../errors.ts';
import { type Memory, memoryOf } from '../memory.ts';
import { type Block, BlockCursor, dropBelow, LENGTH_BYTES, NO_MEMORY } from './blocks.ts';
import type { Message } from './messages.ts';
import type { QueueSettings } from './options.ts';
import type {
  CloseReason,
  Endpoint,
  Producer,
  ProducerListener,
  QueueEnvironment,
} from './queue.ts';

const CHUNK_BYTES = 32 * 1024;
/** The largest message, and room for whatever addresses it. */
const MAX_RECORD_BYTES = 64 * 2 ** 20 + 64 * 1024;

/** What every producer and consumer is made from. */
export interface Parts<Listener> {
  readonly queue: string;
  /** Unique to this producer or consumer, on any node and at any time. */
  readonly id: string;
  /** Tells this run of its node from every other. */
  readonly run: string;
  readonly settings: QueueSettings;
  readonly env: QueueEnvironment;
  readonly listener: Listener;
  /** Has its node forget it. */
  forget(): void;
}

/**
 * What all producers share: the records that this node still has to keep, written in place into
 * chunks that successive blocks share, and the limits on them.
 */
export abstract class ProducerBase implements Producer, Endpoint {
  memory: Memory = NO_MEMORY;
  limit = 0;
  readonly maxRecordBytes = MAX_RECORD_BYTES;
  published = 0;
  enqueued = 0;
  closed = false;

  protected readonly parts: Parts<ProducerListener>;
  /** The sealed blocks, oldest first. */
  protected readonly blocks: Block[] = [];
  /** Records below this number are no longer kept. */
  protected freed = 0;
  /** Records below this number may have reached another node. */
  protected exposed = 0;
  private readonly capacity: number;
  private readonly capacityBytes: number;
  private bytes = 0;
  /** The open block spans `start` to `end` in `memory`, and begins with record number `sealed`. */
  private start = 0;
  private end = 0;
  private sealed = 0;
  private roomIsWanted = false;
  private workIsScheduled = false;

  constructor(parts: Parts<ProducerListener>) {
    this.parts = parts;
    this.capacity = parts.settings.capacity;
    this.capacityBytes = parts.settings.capacityBytes;
  }

  get outstanding(): number {
    return this.published - this.freed;
  }

  reserve(minBytes: number): number {
    if (!(minBytes <= MAX_RECORD_BYTES)) {
      throw new PostlaneError(
        'MESSAGE_TOO_LARGE',
        `A distributed queue takes at most ${MAX_RECORD_BYTES} bytes at once, not ${minBytes}. Send it in pieces.`,
        { delivery: 'not-sent' },
      );
    }
    const { outstanding } = this;
    const isOverBytes = outstanding > 0 && this.bytes + minBytes > this.capacityBytes;
    if (outstanding >= this.capacity || isOverBytes || this.closed) {
      this.roomIsWanted = true;
      return -1;
    }
    if (this.end + LENGTH_BYTES + minBytes > this.limit) {
      this.seal();
      this.use(memoryOf(Buffer.allocUnsafeSlow(Math.max(CHUNK_BYTES, LENGTH_BYTES + minBytes))));
    }
    return this.end + LENGTH_BYTES;
  }

  publish(length: number): void {
    this.memory.view.setUint32(this.end, length, true);
    this.end += LENGTH_BYTES + length;
    this.bytes += LENGTH_BYTES + length;
    this.published++;
    if (this.limit > CHUNK_BYTES) this.sealLongChunk();
    if (!this.workIsScheduled) this.scheduleWork();
  }

  close(): void {
    this.shut('closed');
  }

  abstract receive(from: string, message: Message): void;
  abstract peerDown(node: string, isGone: boolean): void;

  /** Starts on the pending records, unless it is busy with earlier ones. */
  protected abstract work(): void;
  /** Lets go of timers and peers, once. */
  protected abstract stop(reason: CloseReason): void;

  /** Closes the open block, so that `blocks` holds everything published. */
  protected seal(): void {
    const count = this.published - this.sealed;
    if (count === 0) return;
    const bytes = this.memory.bytes.subarray(this.start, this.end);
    this.blocks.push({ first: this.sealed, count, timestamp: 0, bytes });
    this.sealed = this.published;
    this.start = this.end;
  }

  /** Frees the room of the records below `mark`, and tells the listener. */
  protected freeBelow(mark: number): void {
    if (mark <= this.freed) return;
    this.forgetBelow(mark);
    this.announceRoom();
  }

  protected announceRoom(): void {
    this.parts.listener.progress();
    if (!this.roomIsWanted || this.closed) return;
    this.roomIsWanted = false;
    this.parts.listener.room();
  }

  /** Gives up the records below `mark`. */
  protected loseBelow(mark: number, delivery: Delivery): void {
    const first = this.freed;
    if (mark <= first) return;
    const blocks = this.forgetBelow(mark);
    this.parts.listener.lost({
      first,
      records: mark - first,
      delivery,
      visit: (visitor) => BlockCursor.visit(blocks, first, mark, visitor),
    });
  }

  protected shut(reason: CloseReason): void {
    if (this.closed) return;
    this.closed = true;
    this.seal();
    this.use(NO_MEMORY);
    this.stop(reason);
    this.parts.forget();
    this.loseBelow(this.exposed, 'unknown');
    this.loseBelow(this.published, 'not-sent');
    this.parts.listener.closed(reason);
  }

  private forgetBelow(mark: number): Block[] {
    this.freed = mark;
    const dropped = dropBelow(this.blocks, mark);
    for (const { bytes } of dropped) this.bytes -= bytes.length;
    return dropped;
  }

  private use(memory: Memory): void {
    this.memory = memory;
    this.limit = memory.bytes.length;
    this.start = this.end = 0;
  }

  /** A long chunk holds one record, which is copied out if it would pin far more than its size. */
  private sealLongChunk(): void {
    if (this.end * 2 < this.limit) {
      this.memory = memoryOf(new Uint8Array(this.memory.bytes.subarray(0, this.end)));
    }
    this.seal();
    this.use(NO_MEMORY);
  }

  private scheduleWork(): void {
    this.workIsScheduled = true;
    this.parts.env.clock.soon(() => {
      this.workIsScheduled = false;
      if (!this.closed) this.work();
    });
  }
}
