import type { Memory } from '../../mailboxes/memory.ts';
import { service } from '../threads/rpc.ts';
import type { Site } from '../threads/thread-runtime.ts';
import type { Destination, Parting } from './outbound-session.ts';
import * as record from './wire-format.ts';

/** What a worker needs to speak to other nodes. Plain data. */
export interface RelaySetup {
  readonly name: string;
  readonly key: Uint8Array;
  /** Holds the last speaker's number. */
  readonly speakers: Uint32Array;
  readonly unreachableMs: number | undefined;
}

// From a worker.
export const JOIN = service<{ speaker: number; destination: Destination }>('node-join');
export const DIRECT = service<{ node: string; url: string }>('node-direct');
export const SPEAK = service<Uint8Array>('node-speak');
export const REJECT = service<{ speaker: number; reason: string }>('node-reject');
// To a worker.
export const HEAR = service<Uint8Array>('node-hear');
export const ROOM = service<{ speaker: number; bytes: number }>('node-room');
export const PART = service<{ speaker: number; parting: Parting }>('node-part');
export const IS_IDLE = service<undefined, boolean>('node-is-idle');
export const LEARN = service<Map<string, string>>('node-learn');

/** What a worker may have on its way to one link, or written there past the link's soft limit. */
export const RELAY_WINDOW_BYTES = 2 ** 20;

export const speakerOf = (bytes: Uint8Array): number =>
  (bytes[record.SPEAKER] |
    (bytes[record.SPEAKER + 1] << 8) |
    (bytes[record.SPEAKER + 2] << 16) |
    (bytes[record.SPEAKER + 3] << 24)) >>>
  0;

interface Speaker {
  readonly thread: number;
  readonly wire: record.Wire;
  /** Bytes passed on, for which the worker has yet to be given room. */
  owed: number;
}

/** On the main thread: passes workers' records to the links, and the answers back, both unread. */
export class Relay {
  private readonly site: Site;
  private readonly speakers = new Map<number, Speaker>();

  constructor(site: Site, wireTo: (destination: Destination) => record.Wire) {
    const { services, peers } = site;
    this.site = site;
    services.provide(JOIN, ({ speaker, destination }, thread) => {
      this.speakers.set(speaker, { thread, wire: wireTo(destination), owed: 0 });
    });
    services.provide(SPEAK, (bytes) => this.speak(bytes));
    services.provide(REJECT, ({ speaker, reason }) => {
      this.speakers.get(speaker)?.wire.reject(reason);
    });
    peers.onDeath.push((dead) => {
      for (const [number, { thread, wire }] of this.speakers) {
        if (thread !== dead.thread) continue;
        this.speakers.delete(number);
        record.writeBare(wire, record.LEAVE, number, 0);
      }
    });
  }

  /** Passes on an answer that came over `wire`. Its worker may have died since it asked. */
  hear(wire: record.Wire, number: number, { bytes }: Memory, offset: number, end: number): void {
    const speaker = this.speakers.get(number);
    if (speaker?.wire !== wire) return;
    const view = new Uint8Array(bytes.buffer, bytes.byteOffset + offset, end - offset);
    this.site.services.notify(speaker.thread, HEAR, view);
  }

  drain(wire: record.Wire): void {
    for (const [number, speaker] of this.speakers) {
      if (speaker.wire === wire) this.giveRoom(number, speaker);
    }
  }

  part(wire: record.Wire, parting: Parting): void {
    for (const [number, speaker] of this.speakers) {
      if (speaker.wire !== wire) continue;
      this.speakers.delete(number);
      this.site.services.notify(speaker.thread, PART, { speaker: number, parting });
    }
  }

  private speak(bytes: Uint8Array): void {
    const number = speakerOf(bytes);
    const speaker = this.speakers.get(number);
    // Otherwise the session is over, and the worker is about to hear so.
    const offset = speaker?.wire.reserve(bytes.length) ?? -1;
    if (speaker === undefined || offset < 0) return;
    speaker.wire.memory.bytes.set(bytes, offset);
    speaker.wire.publish(bytes.length);
    speaker.owed += bytes.length;
    this.giveRoom(number, speaker);
  }

  private giveRoom(number: number, speaker: Speaker): void {
    if (speaker.owed < RELAY_WINDOW_BYTES / 4 || !speaker.wire.hasRoom) return;
    this.site.services.notify(speaker.thread, ROOM, { speaker: number, bytes: speaker.owed });
    speaker.owed = 0;
  }
}
