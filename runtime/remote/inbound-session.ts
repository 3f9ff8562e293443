import type { Memory } from '../../mailboxes/memory.ts';
import { queueMicrotask } from '../../mailboxes/timers.ts';
import * as is from '../../mailboxes/validation.ts';
import { aRef } from '../actor/ref.ts';
import type { Command } from '../actor/route.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import type { Reply } from '../messaging/reply.ts';
import { InboundChannel } from './inbound-channel.ts';
import type { NodeRpcServer } from './rpc-server.ts';
import * as record from './wire-format.ts';

const COMMAND_RULES = {
  type: is.oneOf('stop', 'kill', 'restart', 'child-restarted', 'escalate'),
  error: is.anything,
  child: aRef,
};

/** One sender of another node, as this node serves it for the length of one session. */
export class InboundSession {
  readonly node: string;
  /** False for this node's own workers, whose work goes on while it shuts down. */
  readonly isOutsider: boolean;
  /** Each is called when the sender has died, or its session has ended. */
  readonly onLeave = new Set<() => void>();
  hasLeft = false;
  private readonly senderId: number;
  private readonly wire: record.Wire;
  private readonly server: NodeRpcServer;
  private readonly inboundChannels = new Map<number, InboundChannel>();
  private readonly pendingCredit: InboundChannel[] = [];
  /** Messages come in runs, so the last channel is usually the next. */
  private recentChannel = -1;
  private recent: InboundChannel | undefined = undefined;

  constructor(node: string, senderId: number, wire: record.Wire, server: NodeRpcServer) {
    this.node = node;
    this.isOutsider = node !== server.name;
    this.senderId = senderId;
    this.wire = wire;
    this.server = server;
  }

  /** Takes a request. Throws if it is malformed. */
  receive(kind: number, memory: Memory, offset: number, end: number): void {
    const channel = memory.view.getUint32(offset + record.CHANNEL, true);
    if (kind !== record.TELL) {
      this.receiveOther(kind, channel, memory, offset, end);
      return;
    }
    const { decoder } = this.server.values;
    const name = decoder.readString(memory, offset + record.HEADER_BYTES, end);
    const payload = decoder.read(memory, decoder.end, end);
    record.checkEnd(decoder.end, end);
    this.inboundChannelOf(channel).tell(name, payload, end - offset);
  }

  leave(): void {
    this.hasLeft = true;
    for (const inboundChannel of this.inboundChannels.values()) inboundChannel.close();
    for (const action of this.onLeave) action();
  }

  /** Has the channel's `flushCredit` called soon. */
  scheduleCredit(inboundChannel: InboundChannel): void {
    if (this.pendingCredit.push(inboundChannel) === 1) queueMicrotask(this.flushCredit);
  }

  giveCredit(channel: number, count: number, bytes: number): void {
    const { wire } = this;
    const offset = wire.reserve(record.LONG_HEADER_BYTES);
    if (offset < 0) return;
    record.writeHeader(wire, offset, record.CREDIT, this.senderId, channel);
    wire.memory.view.setUint32(offset + record.CREDIT_COUNT, count, true);
    wire.memory.view.setUint32(offset + record.CREDIT_BYTES, bytes, true);
    wire.publish(record.LONG_HEADER_BYTES);
  }

  answer(ticket: number, value: unknown): void {
    try {
      this.writeAnswer(record.REPLY, ticket, value, 'reply');
    } catch (error) {
      this.refuse(ticket, error);
    }
  }

  refuse(ticket: number, error: unknown): void {
    this.writeAnswer(record.FAIL, ticket, this.server.values.portable(error), 'error');
  }

  /** The actor's messages to a distributed mailbox take longer than a record on the link. */
  async sendEnded(channel: number, reason: EndReason): Promise<void> {
    const { values, inTransit } = this.server;
    if (this.isOutsider) await inTransit.toNode(this.node);
    const offset = values.write(this.wire, record.HEADER_BYTES, undefined, reason, 'reason');
    if (offset < 0) return;
    record.writeHeader(this.wire, offset, record.ENDED, this.senderId, channel);
    this.wire.publish(values.length);
  }

  private readonly flushCredit = (): void => {
    for (const inboundChannel of this.pendingCredit.splice(0)) inboundChannel.flushCredit();
  };

  private receiveOther(
    kind: number,
    channel: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const { decoder } = this.server.values;
    const start = offset + record.HEADER_BYTES;
    if (kind === record.ASK || kind === record.SEND || kind === record.CALL) {
      this.receiveCall(kind, channel, memory, offset, end);
    } else if (kind === record.WATCH || kind === record.CLOSE) {
      record.checkEnd(start, end);
      if (kind === record.WATCH) this.inboundChannelOf(channel).watch();
      else this.close(channel);
    } else {
      const value = decoder.read(memory, start, end);
      record.checkEnd(decoder.end, end);
      if (kind === record.OPEN) this.open(channel, value);
      else this.inboundChannelOf(channel).command(checkCommand(value));
    }
  }

  private receiveCall(
    kind: number,
    channel: number,
    memory: Memory,
    offset: number,
    end: number,
  ): void {
    const { decoder } = this.server.values;
    record.checkLength(offset, end, record.LONG_HEADER_BYTES);
    const ticket = memory.view.getFloat64(offset + record.TICKET, true);
    const name = decoder.readString(memory, offset + record.LONG_HEADER_BYTES, end);
    const payload = decoder.read(memory, decoder.end, end);
    const hasId = kind !== record.CALL && decoder.end < end;
    const id = hasId ? decoder.read(memory, decoder.end, end) : undefined;
    record.checkEnd(decoder.end, end);
    if (kind !== record.CALL) {
      this.inboundChannelOf(channel).call(
        ticket,
        name,
        payload,
        id,
        kind === record.ASK,
        end - offset,
      );
      return;
    }
    const reply: Reply = {
      resolve: (value) => this.answer(ticket, value),
      reject: (error) => this.refuse(ticket, error),
    };
    this.server.serve(this, name, payload, ticket === 0 ? undefined : reply);
  }

  private open(channel: number, wire: unknown): void {
    if (this.inboundChannels.has(channel))
      throw record.protocolError(`Channel ${channel} was opened twice`);
    if (this.inboundChannels.size >= record.MAX_CHANNELS)
      throw record.protocolError('Too many channels are open');
    this.inboundChannels.set(channel, new InboundChannel(this, channel, this.server.find(wire)));
  }

  private close(channel: number): void {
    this.inboundChannelOf(channel).close();
    this.inboundChannels.delete(channel);
    this.recentChannel = -1;
  }

  private inboundChannelOf(channel: number): InboundChannel {
    if (channel === this.recentChannel) return this.recent as InboundChannel;
    const inboundChannel = this.inboundChannels.get(channel);
    if (inboundChannel === undefined) throw record.protocolError(`Channel ${channel} is not open`);
    this.recentChannel = channel;
    this.recent = inboundChannel;
    return inboundChannel;
  }

  private writeAnswer(kind: number, ticket: number, value: unknown, root: string): void {
    const { wire } = this;
    const { values } = this.server;
    const offset = values.write(wire, record.LONG_HEADER_BYTES, undefined, value, root);
    if (offset < 0) return;
    record.writeHeader(wire, offset, kind, this.senderId, 0);
    wire.memory.view.setFloat64(offset + record.TICKET, ticket, true);
    wire.publish(values.length);
  }
}

function checkCommand(value: unknown): Command {
  const { type } = (value ?? {}) as Partial<Command>;
  const isFromChild = type === 'child-restarted' || type === 'escalate';
  is.checkOptions('A command', value, COMMAND_RULES, isFromChild ? ['type', 'child'] : ['type']);
  return value as Command;
}
