import type { Memory } from '../../mailboxes/memory.ts';
import { MAX_THREADS } from '../../transports/threads/shared-memory.ts';
import { InboundSession } from './inbound-session.ts';
import { OutboundSession, type SessionEnd } from './outbound-session.ts';
import type { NodeRpcServer } from './rpc-server.ts';
import * as record from './wire-format.ts';
import type { WorkerRelay } from './worker-relay.ts';

const MAX_HELD_BYTES = 256 * 2 ** 20;
const HELD_OVERHEAD_BYTES = 64;

/** On the main thread: sorts the records of one session between its inbound sessions and its senders. */
export class Association {
  readonly node: string;
  readonly wire: record.Wire;
  /** The main thread's own. */
  readonly outbound: OutboundSession;
  private readonly server: NodeRpcServer;
  private readonly relay: WorkerRelay;
  private readonly onDown: (sessionEnd: SessionEnd) => void;
  private readonly inboundSessions = new Map<number, InboundSession>();
  /** Requests that came before this node was ready for them. */
  private readonly held: Parameters<Association['receive']>[] = [];
  private heldBytes = 0;
  private recentSenderId = -1;
  private recent: InboundSession | undefined = undefined;

  constructor(
    node: string,
    wire: record.Wire,
    server: NodeRpcServer,
    relay: WorkerRelay,
    onDown: (sessionEnd: SessionEnd) => void,
  ) {
    this.node = node;
    this.wire = wire;
    this.outbound = new OutboundSession(
      node,
      wire,
      record.MAIN_SENDER_ID,
      server.values,
      server.reporter,
    );
    this.server = server;
    this.relay = relay;
    this.onDown = onDown;
  }

  /** Throws if the record is malformed, and the session must then end. */
  receive(memory: Memory, offset: number, length: number): void {
    const end = offset + length;
    record.checkLength(offset, end, record.HEADER_BYTES);
    const kind = memory.view.getUint8(offset);
    const senderId = memory.view.getUint32(offset + record.SENDER_ID, true);
    if (kind < record.TELL || kind > record.ENDED) {
      throw record.protocolError(`A record of kind ${kind} came`);
    }
    if (kind <= record.LEAVE && !this.server.isOpen) this.hold(memory, offset, length);
    else if (kind < record.LEAVE) this.inboundOf(senderId).receive(kind, memory, offset, end);
    else if (kind === record.LEAVE) this.dismiss(senderId);
    else if (senderId === record.MAIN_SENDER_ID) this.outbound.receive(memory, offset, end);
    else if (
      !this.relay.receive(this.wire, senderId, memory, offset, end) &&
      kind === record.FAIL
    ) {
      this.outbound.receiveLateFailure(0, memory, offset, end);
    }
  }

  /** The server has opened. */
  release(): void {
    try {
      for (const request of this.held.splice(0)) this.receive(...request);
    } catch (error) {
      this.wire.reject(record.messageOf(error));
    }
  }

  drain(): void {
    this.relay.drain(this.wire);
    this.outbound.drain();
  }

  down({ reason, detail, delivery, unacknowledged }: SessionEnd): void {
    const sessionEnd = { reason, detail, delivery, unacknowledged };
    this.relay.endSession(this.wire, sessionEnd);
    this.onDown(sessionEnd);
    this.dismissAll();
  }

  dismissAll(): void {
    for (const senderId of [...this.inboundSessions.keys()]) this.dismiss(senderId);
  }

  private hold(memory: Memory, offset: number, length: number): void {
    this.heldBytes += length + HELD_OVERHEAD_BYTES;
    if (this.heldBytes > MAX_HELD_BYTES)
      throw record.protocolError('Too much came while the store opened');
    this.held.push([memory, offset, length]);
  }

  private inboundOf(senderId: number): InboundSession {
    if (senderId === this.recentSenderId) return this.recent as InboundSession;
    let inbound = this.inboundSessions.get(senderId);
    if (inbound === undefined) {
      if (this.inboundSessions.size >= MAX_THREADS)
        throw record.protocolError('Too many threads are speaking');
      inbound = new InboundSession(this.node, senderId, this.wire, this.server);
      this.inboundSessions.set(senderId, inbound);
    }
    this.recentSenderId = senderId;
    this.recent = inbound;
    return inbound;
  }

  private dismiss(senderId: number): void {
    const inbound = this.inboundSessions.get(senderId);
    this.inboundSessions.delete(senderId);
    this.recentSenderId = -1;
    this.recent = undefined;
    inbound?.leave();
  }
}
