import { memoryOf } from '../../mailboxes/memory.ts';
import { serveMailboxes } from '../mailboxes/distributed/worker-consumer.ts';
import { CreditWindow } from '../messaging/credit.ts';
import type { ThreadRuntime } from '../threads/thread-runtime.ts';
import { type Destination, OutboundSession } from './outbound-session.ts';
import { RecordBuffer } from './record-buffer.ts';
import { RemoteRefProvider } from './ref-provider.ts';
import { messageOf, type Wire } from './wire-format.ts';
import * as relay from './worker-relay.ts';

/** A worker's way to a link, through the main thread's inbox. */
class RelayWire extends RecordBuffer implements Wire {
  /** Only its bytes run out: no record is empty. */
  readonly window = new CreditWindow(relay.RELAY_WINDOW_BYTES, relay.RELAY_WINDOW_BYTES);
  private readonly runtime: ThreadRuntime;
  private readonly senderId: number;

  constructor(runtime: ThreadRuntime, senderId: number) {
    super();
    this.runtime = runtime;
    this.senderId = senderId;
  }

  get hasRoom(): boolean {
    return this.window.hasRoom;
  }

  publish(length: number): void {
    this.runtime.rpc.notify(0, relay.TO_LINK, this.written(length));
    this.window.charge(length);
  }

  reject(reason: string): void {
    this.runtime.rpc.notify(0, relay.REJECT, { senderId: this.senderId, reason });
  }
}

/** Lets a worker's actors reach other nodes. */
export function attach(runtime: ThreadRuntime, setup: relay.RelaySetup): void {
  const { name, key, lastSenderId, unreachableMs } = setup;
  const { rpc } = runtime;
  const outboundSessions = new Map<number, OutboundSession>();
  const begin = (destination: Destination): OutboundSession => {
    // Skips 0, which is the main thread's, when the count wraps.
    const senderId = (Atomics.add(lastSenderId, 0, 1) % (2 ** 32 - 1)) + 1;
    const wire = new RelayWire(runtime, senderId);
    const outbound = new OutboundSession(
      destination.node,
      wire,
      senderId,
      refProvider.serializer,
      runtime.env.hooks,
    );
    outboundSessions.set(senderId, outbound);
    rpc.notify(0, relay.JOIN, { senderId, destination });
    return outbound;
  };
  const refProvider: RemoteRefProvider = new RemoteRefProvider(runtime, name, key, {
    begin,
    direct: (node, url) => rpc.notify(0, relay.DIRECT, { node, url }),
  });
  serveMailboxes(refProvider, unreachableMs);
  rpc.provide(relay.FROM_LINK, (bytes) => {
    const outbound = outboundSessions.get(relay.senderIdOf(bytes));
    try {
      outbound?.receive(memoryOf(bytes), 0, bytes.length);
    } catch (error) {
      outbound?.wire.reject(messageOf(error));
    }
  });
  rpc.provide(relay.ROOM, ({ senderId, count, bytes }) => {
    const outbound = outboundSessions.get(senderId);
    if (outbound === undefined) return;
    (outbound.wire as RelayWire).window.release(count, bytes);
    outbound.drain();
  });
  rpc.provide(relay.SESSION_ENDED, ({ senderId, sessionEnd }) => {
    const outbound = outboundSessions.get(senderId);
    outboundSessions.delete(senderId);
    if (outbound) refProvider.endSession(outbound, sessionEnd);
  });
  rpc.provide(relay.IS_IDLE, () => [...outboundSessions.values()].every(({ isIdle }) => isIdle));
  rpc.provide(relay.LEARN, (urls) => {
    for (const [node, url] of urls) refProvider.learn(node, url);
  });
}
