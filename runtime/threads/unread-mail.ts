import { Inbox, type Receiver } from '../../transports/threads/inbox.ts';
import type { SpawnAnnouncement } from './announcements.ts';
import { CrossThreadRoute } from './cross-thread-route.ts';
import * as record from './inbox-format.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

const RECORDS_A_DRAIN = 1024;

/**
 * Main thread, once shutdown has ended the workers `threads`: reads what they last wrote, and makes
 * dead letters of the mail that they left in shared memory. A second call finds only newer mail.
 */
export function reportUnreadMail(
  runtime: ThreadRuntime,
  threads: readonly number[],
  announcements: readonly SpawnAnnouncement[],
): void {
  const { port, inboxReader, resolver } = runtime;
  for (const thread of threads) {
    port.inbox.drainDead(inboxReader, thread);
    for (const kind of runtime.kinds.values()) kind.repairSender?.(thread);
  }
  const placed = announcements.filter(({ locator }) => threads.includes(locator.thread));
  for (const spawned of placed) closeMailbox(runtime, spawned);
  const addresses = new Map(placed.map(({ locator }) => [locator.id, locator.address]));
  for (const thread of threads) emptyInbox(runtime, thread, addresses);
  for (const id of addresses.keys()) {
    const route = resolver.routes.get(id);
    if (route instanceof CrossThreadRoute) route.end('stopped');
  }
  // The refusals of this thread's own asks.
  do port.inbox.drainDead(inboxReader, runtime.thread);
  while (port.writerTo(runtime.thread).flush());
}

/** For a mailbox that outlives its worker. */
function closeMailbox(runtime: ThreadRuntime, spawned: SpawnAnnouncement): void {
  const { address } = spawned.locator;
  let isClosing = false;
  const mailbox = runtime.kindOf(spawned).salvage?.(spawned, {
    // First comes the message whose turn had begun, which is not a dead letter on any thread.
    handle: (...message) => isClosing && runtime.env.deadLetter(address, ...message),
    runSystemMessage() {},
  });
  isClosing = true;
  // Once it is closed, senders report their own messages.
  if (mailbox?.wasClosed === false) mailbox.close();
}

function emptyInbox(
  { env, port, serializer, channels, registry }: ThreadRuntime,
  thread: number,
  addresses: ReadonlyMap<number, string>,
): void {
  const { decoder } = serializer;
  const deadLetters: Receiver = {
    receive(from, memory, offset, end) {
      const kind = record.kindOf(memory.view.getInt32(offset, true));
      const actor = memory.view.getFloat64(offset + record.ACTOR, true);
      if (kind > record.ASK || actor === record.SERVICES) return;
      const isAsk = kind === record.ASK;
      const body = offset + (isAsk ? record.ASK_HEADER_BYTES : record.TELL_HEADER_BYTES);
      const name = decoder.readString(memory, body, end);
      const payload = decoder.read(memory, decoder.end, end);
      const reply = isAsk
        ? channels.at(from).replyTo(actor, memory.view.getFloat64(offset + record.TICKET, true))
        : undefined;
      env.deadLetter(addresses.get(actor) ?? registry.addressOf(actor), name, payload, reply);
    },
  };
  const inbox = new Inbox(port.sharedMemory, thread);
  const spilled = port.writerTo(thread);
  while (inbox.drain(deadLetters, RECORDS_A_DRAIN) > 0 || spilled.flush());
}
