import type { Memory } from '../../mailboxes/memory.ts';
import { service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import type { Destination, SessionEnd } from './outbound-session.ts';
import * as record from './wire-format.ts';

/** What a worker needs to speak to other nodes. Plain data. */
export interface RelaySetup {
  readonly name: string;
  readonly key: Uint8Array;
  /** Holds the last sender's number. */
  readonly lastSenderId: Uint32Array;
  readonly unreachableMs: number | undefined;
}

// From a worker.
export const JOIN = service<{ senderId: number; destination: Destination }>('node-join');
export const DIRECT = service<{ node: string; url: string }>('node-direct');
export const TO_LINK = service<Uint8Array>('node-speak');
export const REJECT = service<{ senderId: number; reason: string }>('node-reject');
// To a worker.
export const FROM_LINK = service<Uint8Array>('node-hear');
export const ROOM = service<{ senderId: number; bytes: number }>('node-room');
export const SESSION_ENDED = service<{ senderId: number; sessionEnd: SessionEnd }>('node-part');
export const IS_IDLE = service<undefined, boolean>('node-is-idle');
export const LEARN = service<Map<string, string>>('node-learn');

/** What a worker may have on its way to one link, or written there past the link's soft limit. */
export const RELAY_WINDOW_BYTES = 2 ** 20;

export const senderIdOf = (bytes: Uint8Array): number =>
  (bytes[record.SENDER_ID] |
    (bytes[record.SENDER_ID + 1] << 8) |
    (bytes[record.SENDER_ID + 2] << 16) |
    (bytes[record.SENDER_ID + 3] << 24)) >>>
  0;

interface RelayedSender {
  readonly thread: number;
  readonly wire: record.Wire;
  /** Bytes passed on, for which the worker has yet to be given room. */
  owed: number;
}

/** On the main thread: passes workers' records to the links, and the answers back, both unread. */
export class WorkerRelay {
  private readonly runtime: ThreadRuntime;
  private readonly senders = new Map<number, RelayedSender>();

  constructor(runtime: ThreadRuntime, wireTo: (destination: Destination) => record.Wire) {
    const { rpc, channels } = runtime;
    this.runtime = runtime;
    rpc.provide(JOIN, ({ senderId, destination }, thread) => {
      this.senders.set(senderId, { thread, wire: wireTo(destination), owed: 0 });
    });
    rpc.provide(TO_LINK, (bytes) => this.forward(bytes));
    rpc.provide(REJECT, ({ senderId, reason }) => {
      this.senders.get(senderId)?.wire.reject(reason);
    });
    channels.onDeath.push((dead) => {
      for (const [number, { thread, wire }] of this.senders) {
        if (thread !== dead.thread) continue;
        this.senders.delete(number);
        record.writeBare(wire, record.LEAVE, number, 0);
      }
    });
  }

  /** Passes on an answer that came over `wire`. Its worker may have died since it asked. */
  receive(wire: record.Wire, number: number, { bytes }: Memory, offset: number, end: number): void {
    const senderId = this.senders.get(number);
    if (senderId?.wire !== wire) return;
    const view = new Uint8Array(bytes.buffer, bytes.byteOffset + offset, end - offset);
    this.runtime.rpc.notify(senderId.thread, FROM_LINK, view);
  }

  drain(wire: record.Wire): void {
    for (const [number, senderId] of this.senders) {
      if (senderId.wire === wire) this.giveRoom(number, senderId);
    }
  }

  endSession(wire: record.Wire, sessionEnd: SessionEnd): void {
    for (const [number, senderId] of this.senders) {
      if (senderId.wire !== wire) continue;
      this.senders.delete(number);
      this.runtime.rpc.notify(senderId.thread, SESSION_ENDED, { senderId: number, sessionEnd });
    }
  }

  private forward(bytes: Uint8Array): void {
    const number = senderIdOf(bytes);
    const senderId = this.senders.get(number);
    // Otherwise the session is over, and the worker is about to hear so.
    const offset = senderId?.wire.reserve(bytes.length) ?? -1;
    if (senderId === undefined || offset < 0) return;
    senderId.wire.memory.bytes.set(bytes, offset);
    senderId.wire.publish(bytes.length);
    senderId.owed += bytes.length;
    this.giveRoom(number, senderId);
  }

  private giveRoom(number: number, senderId: RelayedSender): void {
    if (senderId.owed < RELAY_WINDOW_BYTES / 4 || !senderId.wire.hasRoom) return;
    this.runtime.rpc.notify(senderId.thread, ROOM, { senderId: number, bytes: senderId.owed });
    senderId.owed = 0;
  }
}
