import type { Ask } from '../messaging/ask.ts';
import { CreditWindow } from '../messaging/credit.ts';
import { quote } from '../messaging/quote.ts';
import type { Encoded } from '../messaging/serializer.ts';
import type { ThreadLocator } from './announcements.ts';
import { CrossThreadRoute } from './cross-thread-route.ts';
import type { ThreadChannel } from './thread-channel.ts';
import type { ThreadRuntime } from './thread-runtime.ts';

/** What one thread may have outstanding to one actor, whatever the number of messages. */
const MAX_OUTSTANDING_BYTES = 64 * 2 ** 20;

/** The route to an `inMemory` actor on another thread: through that thread's inbox, on credit. */
export class InboxRoute extends CrossThreadRoute {
  private readonly window: CreditWindow;

  constructor(runtime: ThreadRuntime, locator: ThreadLocator) {
    super(runtime, locator);
    this.window = new CreditWindow(locator.capacity, MAX_OUTSTANDING_BYTES);
  }

  get load(): number {
    return this.window.count;
  }

  credit(count: number, bytes: number): void {
    this.window.release(count, bytes);
    if (this.window.count === 0)
      this.runtime.channels.at(this.thread).creditListeners.delete(this.id);
    if (this.waiting !== undefined) this.admit();
  }

  resetCredit(): void {
    this.window.reset();
    this.admit();
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    if (this.endReason !== undefined) return this.deadLetter(name, payload, ask);
    if (!this.window.hasRoom) return false;
    const channel = this.runtime.channels.at(this.thread);
    const ticket = this.ticketFor(ask);
    return this.sent(channel, channel.send(this.id, ticket, name, payload), ask, ticket);
  }

  protected offerHeld(held: Encoded, name: string, ask: Ask | undefined): boolean {
    if (this.endReason !== undefined) return this.deadLetterHeld(held, name, ask);
    if (!this.window.hasRoom) {
      this.runtime.poller.expectAnswer();
      return false;
    }
    const channel = this.runtime.channels.at(this.thread);
    const ticket = this.ticketFor(ask);
    return this.sent(channel, channel.sendEncoded(this.id, ticket, held), ask, ticket);
  }

  protected override explainFull(): string {
    if (!this.window.isFullOfBytes) return super.explainFull();
    return (
      `${quote(this.address)} has ${this.window.bytes} bytes of unhandled messages from this thread.\n` +
      'Use `await ref.send(…)` to wait for room.'
    );
  }

  private sent(channel: ThreadChannel, bytes: number, ask: Ask | undefined, ticket: number): true {
    if (this.window.count === 0) channel.creditListeners.set(this.id, this);
    this.window.charge(bytes);
    if (ask !== undefined) this.awaitReply(ask, ticket);
    return true;
  }
}
