import type { Memory } from '../../mailboxes/memory.ts';
import { MAX_THREADS } from '../../transports/threads/shared-memory.ts';
import { Guest, type Host } from './inbound-session.ts';
import { Conversation, type Parting } from './outbound-session.ts';
import * as record from './wire-format.ts';
import type { Relay } from './worker-relay.ts';

const MAX_HELD_BYTES = 256 * 2 ** 20;
const HELD_OVERHEAD_BYTES = 64;

/** On the main thread: sorts the records of one session between its guests and its speakers. */
export class Session {
  readonly node: string;
  readonly wire: record.Wire;
  /** The main thread's own. */
  readonly conversation: Conversation;
  private readonly host: Host;
  private readonly relay: Relay;
  private readonly onDown: (parting: Parting) => void;
  private readonly guests = new Map<number, Guest>();
  /** Requests that came before this node was ready for them. */
  private readonly held: Parameters<Session['receive']>[] = [];
  private heldBytes = 0;
  private recentSpeaker = -1;
  private recent: Guest | undefined = undefined;

  constructor(
    node: string,
    wire: record.Wire,
    host: Host,
    relay: Relay,
    onDown: (parting: Parting) => void,
  ) {
    this.node = node;
    this.wire = wire;
    this.conversation = new Conversation(node, wire, record.MAIN_SPEAKER, host.values);
    this.host = host;
    this.relay = relay;
    this.onDown = onDown;
  }

  /** Throws if the record is malformed, and the session must then end. */
  receive(memory: Memory, offset: number, length: number): void {
    const end = offset + length;
    record.checkLength(offset, end, record.HEADER_BYTES);
    const kind = memory.view.getUint8(offset);
    const speaker = memory.view.getUint32(offset + record.SPEAKER, true);
    if (kind < record.TELL || kind > record.ENDED) {
      throw record.breach(`A record of kind ${kind} came`);
    }
    if (kind <= record.LEAVE && !this.host.isOpen) this.hold(memory, offset, length);
    else if (kind < record.LEAVE) this.guestOf(speaker).hear(kind, memory, offset, end);
    else if (kind === record.LEAVE) this.dismiss(speaker);
    else if (speaker === record.MAIN_SPEAKER) this.conversation.hear(memory, offset, end);
    else this.relay.hear(this.wire, speaker, memory, offset, end);
  }

  /** The host has opened. */
  release(): void {
    try {
      for (const request of this.held.splice(0)) this.receive(...request);
    } catch (error) {
      this.wire.reject(record.messageOf(error));
    }
  }

  drain(): void {
    this.relay.drain(this.wire);
    this.conversation.drain();
  }

  down({ reason, detail, delivery, unacknowledged }: Parting): void {
    const parting = { reason, detail, delivery, unacknowledged };
    this.relay.part(this.wire, parting);
    this.onDown(parting);
    this.dismissAll();
  }

  dismissAll(): void {
    for (const speaker of [...this.guests.keys()]) this.dismiss(speaker);
  }

  private hold(memory: Memory, offset: number, length: number): void {
    this.heldBytes += length + HELD_OVERHEAD_BYTES;
    if (this.heldBytes > MAX_HELD_BYTES)
      throw record.breach('Too much came while the store opened');
    this.held.push([memory, offset, length]);
  }

  private guestOf(speaker: number): Guest {
    if (speaker === this.recentSpeaker) return this.recent as Guest;
    let guest = this.guests.get(speaker);
    if (guest === undefined) {
      if (this.guests.size >= MAX_THREADS) throw record.breach('Too many threads are speaking');
      guest = new Guest(this.node, speaker, this.wire, this.host);
      this.guests.set(speaker, guest);
    }
    this.recentSpeaker = speaker;
    this.recent = guest;
    return guest;
  }

  private dismiss(speaker: number): void {
    const guest = this.guests.get(speaker);
    this.guests.delete(speaker);
    this.recentSpeaker = -1;
    guest?.leave();
  }
}
