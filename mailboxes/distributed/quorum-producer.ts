import { type Block, blocksPast, endOf } from './blocks.ts';
import { type Message, refusal } from './messages.ts';
import { type Parts, ProducerBase } from './producer-base.ts';
import type { ProducerListener } from './queue.ts';
import { Quorum } from './quorum.ts';

const BATCH_BYTES = 512 * 1024;

/**
 * Writes what is pending to a random quorum. A batch is begun only when the one before is on a whole
 * quorum, so a reader that sees a record knows that all earlier ones are fully written.
 */
export class QuorumProducer extends ProducerBase {
  private readonly replicas: Quorum<undefined>;
  private isWriting = false;

  constructor(parts: Parts<ProducerListener>) {
    super(parts);
    this.replicas = new Quorum(parts.settings, parts.env, {
      probe: (replica) => parts.env.send(replica, this.store(0, [])),
    });
  }

  receive(from: string, message: Message): void {
    if (!this.parts.settings.replicas.includes(from)) throw refusal('a node that is no replica');
    if (message.kind === 'stored') this.replicas.heard(from, message.call);
    else if (message.kind === 'retry') this.replicas.down(from);
    else throw refusal(`a '${message.kind}' from a replica`);
  }

  peerDown(node: string): void {
    if (this.parts.settings.replicas.includes(node)) this.replicas.down(node);
  }

  protected work(): void {
    if (this.isWriting || this.outstanding === 0) return;
    this.isWriting = true;
    this.seal();
    const { found } = blocksPast(this.blocks, this.freed, Infinity, BATCH_BYTES, true);
    this.exposed = endOf(found[found.length - 1]);
    this.replicas.ask({
      message: (call) => this.store(call, found),
      answered: () => {
        this.isWriting = false;
        this.enqueued = this.exposed;
        this.freeBelow(this.exposed);
        if (!this.closed) this.work();
      },
    });
  }

  protected stop(): void {
    this.replicas.close();
  }

  private store(call: number, blocks: Block[]): Message {
    const { queue, id: producer, settings } = this.parts;
    const { capacity, capacityBytes } = settings;
    return { kind: 'store', queue, producer, call, blocks, capacity, capacityBytes };
  }
}
