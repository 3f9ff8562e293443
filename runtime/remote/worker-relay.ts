import type { Memory } from '../../mailboxes/memory.ts';
import { CreditReturn } from '../messaging/credit.ts';
import { service } from '../threads/rpc.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import type { Destination, SessionEnd } from './outbound-session.ts';
import * as record from './wire-format.ts';

/** What a worker needs to reach other nodes. Plain data. */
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
export const TO_LINK = service<Uint8Array>('node-to-link');
export const REJECT = service<{ senderId: number; reason: string }>('node-reject');
// To a worker.
export const FROM_LINK = service<Uint8Array>('node-from-link');
export const ROOM = service<{ senderId: number; count: number; bytes: number }>('node-room');
export const SESSION_ENDED = service<{ senderId: number; sessionEnd: SessionEnd }>(
  'node-session-ended',
);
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
  /** What has been passed on to the wire. */
  readonly owed: CreditReturn;
}

/** On the main thread: passes workers' records to the links, and the answers back, both unread. */
export class WorkerRelay {
  private readonly runtime: ThreadRuntime;
  private readonly senders = new Map<number, RelayedSender>();

  constructor(runtime: ThreadRuntime, wireTo: (destination: Destination) => record.Wire) {
    const { rpc, channels } = runtime;
    this.runtime = runtime;
    rpc.provide(JOIN, ({ senderId, destination }, thread) => {
      this.senders.set(senderId, { thread, wire: wireTo(destination), owed: new CreditReturn() });
    });
    rpc.provide(TO_LINK, (bytes) => this.forward(bytes));
    rpc.provide(REJECT, ({ senderId, reason }) => {
      this.senders.get(senderId)?.wire.reject(reason);
    });
    channels.onDeath.push((dead) => {
      for (const [senderId, { thread, wire }] of this.senders) {
        if (thread !== dead.thread) continue;
        this.senders.delete(senderId);
        record.writeBare(wire, record.LEAVE, senderId, 0);
      }
    });
  }

  /** Passes on an answer that came over `wire`. False if its worker has died since it asked. */
  receive(
    wire: record.Wire,
    senderId: number,
    { bytes }: Memory,
    offset: number,
    end: number,
  ): boolean {
    const sender = this.senders.get(senderId);
    if (sender?.wire !== wire) return false;
    const view = new Uint8Array(bytes.buffer, bytes.byteOffset + offset, end - offset);
    this.runtime.rpc.notify(sender.thread, FROM_LINK, view);
    return true;
  }

  drain(wire: record.Wire): void {
    for (const [senderId, sender] of this.senders) {
      if (sender.wire === wire) this.giveRoom(senderId, sender);
    }
  }

  endSession(wire: record.Wire, sessionEnd: SessionEnd): void {
    for (const [senderId, sender] of this.senders) {
      if (sender.wire !== wire) continue;
      this.senders.delete(senderId);
      this.runtime.rpc.notify(sender.thread, SESSION_ENDED, { senderId, sessionEnd });
    }
  }

  private forward(bytes: Uint8Array): void {
    const senderId = senderIdOf(bytes);
    const sender = this.senders.get(senderId);
    // Otherwise the session is over, and the worker is about to hear so.
    const offset = sender?.wire.reserve(bytes.length) ?? -1;
    if (sender === undefined || offset < 0) return;
    sender.wire.memory.bytes.set(bytes, offset);
    sender.wire.publish(bytes.length);
    sender.owed.add(bytes.length);
    this.giveRoom(senderId, sender);
  }

  private giveRoom(senderId: number, { thread, wire, owed }: RelayedSender): void {
    const { count, bytes } = owed;
    if (bytes < RELAY_WINDOW_BYTES / 4 || !wire.hasRoom) return;
    this.runtime.rpc.notify(thread, ROOM, { senderId, count, bytes });
    owed.clear();
  }
}
