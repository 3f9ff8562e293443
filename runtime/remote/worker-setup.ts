import { memoryOf } from '../../mailboxes/memory.ts';
import { placeOnWorkers } from '../mailboxes/distributed/spawn.ts';
import { feedMailboxes } from '../mailboxes/distributed/worker-consumer.ts';
import type { Site } from '../threads/thread-runtime.ts';
import { Conversation, type Destination } from './outbound-session.ts';
import { Scratch } from './record-buffer.ts';
import { Outpost } from './ref-provider.ts';
import { messageOf, type Wire } from './wire-format.ts';
import * as relay from './worker-relay.ts';

/** A worker's way to a link, through the main thread's inbox. */
class RelayWire extends Scratch implements Wire {
  /** Bytes for which the main thread has not yet given room. */
  outstanding = 0;
  private readonly site: Site;
  private readonly speaker: number;

  constructor(site: Site, speaker: number) {
    super();
    this.site = site;
    this.speaker = speaker;
  }

  get hasRoom(): boolean {
    return this.outstanding < relay.RELAY_WINDOW_BYTES;
  }

  publish(length: number): void {
    this.site.services.notify(0, relay.SPEAK, this.written(length));
    this.outstanding += length;
  }

  reject(reason: string): void {
    this.site.services.notify(0, relay.REJECT, { speaker: this.speaker, reason });
  }
}

/** Lets a worker's actors reach other nodes. */
export function attach(site: Site, setup: relay.RelaySetup): void {
  const { name, key, speakers, unreachableMs } = setup;
  const { services } = site;
  const conversations = new Map<number, Conversation>();
  const begin = (destination: Destination): Conversation => {
    // Skips 0, which is the main thread's, when the count wraps.
    const speaker = (Atomics.add(speakers, 0, 1) % (2 ** 32 - 1)) + 1;
    const wire = new RelayWire(site, speaker);
    const conversation = new Conversation(destination.node, wire, speaker, outpost.values);
    conversations.set(speaker, conversation);
    services.notify(0, relay.JOIN, { speaker, destination });
    return conversation;
  };
  const outpost: Outpost = new Outpost(site, name, key, {
    begin,
    direct: (node, url) => services.notify(0, relay.DIRECT, { node, url }),
  });
  feedMailboxes(outpost);
  placeOnWorkers(outpost, unreachableMs);
  services.provide(relay.HEAR, (bytes) => {
    const conversation = conversations.get(relay.speakerOf(bytes));
    try {
      conversation?.hear(memoryOf(bytes), 0, bytes.length);
    } catch (error) {
      conversation?.wire.reject(messageOf(error));
    }
  });
  services.provide(relay.ROOM, ({ speaker, bytes }) => {
    const conversation = conversations.get(speaker);
    if (conversation === undefined) return;
    (conversation.wire as RelayWire).outstanding -= bytes;
    conversation.drain();
  });
  services.provide(relay.PART, ({ speaker, parting }) => {
    const conversation = conversations.get(speaker);
    conversations.delete(speaker);
    if (conversation) outpost.part(conversation, parting);
  });
  services.provide(relay.IS_IDLE, () => [...conversations.values()].every(({ isIdle }) => isIdle));
  services.provide(relay.LEARN, (urls) => {
    for (const [node, url] of urls) outpost.learn(node, url);
  });
}
