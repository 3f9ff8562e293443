import type { Consumer, QueueEvent } from '../../../mailboxes/distributed/index.ts';
import { PostlaneError } from '../../../mailboxes/errors.ts';
import type { Cell } from '../../actor/cell.ts';
import { fail } from '../../actor/lifecycle.ts';
import type { Mailbox, Recipient, Reply, Signal } from '../../actor/mailbox.ts';
import { quote } from '../../actor/route.ts';
import { checkEnd, checkLength, messageOf } from '../record.ts';
import * as layout from './plan.ts';
import type { Queues } from './queues.ts';

/** A signal, and how many records must have been taken before it runs. */
interface Barrier {
  readonly signal: Signal;
  readonly after: number;
}

/** A queue does not say when it has nothing more to come, so a waiting signal looks this often. */
const POLL_MS = 2;

const SENDER_EVENTS = {
  'lane-skipped': 'sender-skipped',
  'lane-resumed': 'sender-resumed',
  'lane-lost': 'sender-lost',
} as const;

/** The reading end of a `distributed` mailbox. A record is freed only when its turn has ended. */
export class QueueMailbox implements Mailbox {
  /** Set by whoever makes the cell. */
  cell = undefined as unknown as Cell;
  /** From `close` on: resolves once a successor would not be given what was handled here. */
  closed: Promise<void> | undefined = undefined;
  private readonly queues: Queues;
  private readonly locator: layout.QueueLocator;
  private readonly isLasting: boolean;
  private readonly consumer: Consumer;
  private readonly barriers: Barrier[] = [];
  private barriersPassed = 0;
  private taken = 0;
  private inHand = false;
  private poll: NodeJS.Timeout | undefined = undefined;

  constructor(queues: Queues, locator: layout.QueueLocator) {
    const plan = layout.planOf(locator);
    this.queues = queues;
    this.locator = locator;
    this.isLasting = plan.isLasting;
    this.consumer = queues.host.consume(layout.queueOf(locator, plan), plan.settings, {
      wake: () => this.cell.wake(),
      report: (event) => this.report(event),
    });
  }

  get depth(): number {
    return this.consumer.depth - Number(this.inHand);
  }

  deliver(recipient: Recipient): boolean {
    if (this.closed !== undefined) return false;
    if (this.barriers.length > 0 && this.passBarrier(recipient)) return true;
    if (this.consumer.take()) {
      this.inHand = true;
      this.taken++;
      this.read(recipient);
      return true;
    }
    if (this.barriers.length > 0) {
      this.poll ??= setTimeout(() => {
        this.poll = undefined;
        this.cell.wake();
      }, POLL_MS);
    }
    return false;
  }

  finish(): void {
    if (!this.inHand) return;
    this.inHand = false;
    this.consumer.release();
  }

  inject(signal: Signal): void {
    if (this.closed !== undefined) return;
    this.barriers.push({ signal, after: this.taken + this.depth });
    this.cell.wake();
  }

  /** What is left is not here: its senders report it, or replicas keep it for a successor. */
  close(): void {
    this.finish();
    clearTimeout(this.poll);
    this.closed ??= this.consumer.close({ discard: !this.isLasting });
  }

  private passBarrier(recipient: Recipient): boolean {
    const { barriers } = this;
    const { signal, after } = barriers[this.barriersPassed];
    if (this.taken < after && !this.consumer.isEmpty) return false;
    if (++this.barriersPassed * 2 >= barriers.length) {
      barriers.splice(0, this.barriersPassed);
      this.barriersPassed = 0;
    }
    recipient.obey(signal);
    return true;
  }

  private read(recipient: Recipient): void {
    const { memory, offset, length } = this.consumer;
    const { decoder } = this.queues.values;
    const end = offset + length;
    const kind = memory.bytes[offset];
    let name: string;
    let payload: unknown;
    let reply: Reply | undefined;
    try {
      if (!(kind >= layout.TELL && kind <= layout.STOP)) throw new Error(`Its kind is ${kind}.`);
      const headerBytes = kind === layout.ASK ? layout.ASK_HEADER_BYTES : layout.TELL_HEADER_BYTES;
      checkLength(offset, end, headerBytes);
      name = decoder.readString(memory, offset + headerBytes, end);
      payload = decoder.read(memory, decoder.end, end);
      if (kind === layout.ASK) {
        const ticket = memory.view.getFloat64(offset + layout.TICKET, true);
        reply = this.queues.replies.replyTo(decoder.read(memory, decoder.end, end), ticket);
      }
      checkEnd(decoder.end, end);
    } catch (error) {
      // It may have come by way of a replica, so there is no link to blame.
      const fields = { actor: this.locator.address, detail: messageOf(error) };
      this.cell.stage.world.logger.warn(fields, 'A distributed mailbox dropped a malformed record');
      this.finish();
      return;
    }
    if (kind !== layout.STOP) recipient.handle(name, payload, reply);
    else {
      this.finish();
      if (name === layout.lifeOf(this.locator)) this.cell.command({ type: 'stop' });
    }
  }

  private report(event: QueueEvent): void {
    const { cell } = this;
    const { world } = cell.stage;
    const { address } = this.locator;
    if (event.type === 'superseded') {
      const text = `${quote(address)} was spawned again on another node, which has taken over its mailbox. Run it on one node at a time.`;
      cell.urge(() => fail(cell, new PostlaneError('NAME_TAKEN', text)));
    } else if (event.type === 'gap') world.report({ type: 'gap', address, count: event.records });
    else if ('records' in event) {
      const { type, node, records: count } = event;
      world.report({ type: SENDER_EVENTS[type], address, node, count });
    } else world.report({ type: event.type, address, node: event.node });
  }
}
