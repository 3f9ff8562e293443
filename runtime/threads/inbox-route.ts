import type { Ask } from '../messaging/ask.ts';
import { quote } from '../messaging/quote.ts';
import type { Encoded } from '../messaging/serializer.ts';
import type { ThreadLocator } from './announcements.ts';
import { RemoteRoute, type RouteSite } from './cross-thread-route.ts';
import type { Debtor, Peer } from './thread-channel.ts';

/** What one thread may have outstanding to one actor, whatever the number of messages. */
const MAX_OUTSTANDING_BYTES = 64 * 2 ** 20;

/** The route to an `inMemory` actor on another thread: through that thread's inbox, on credit. */
export class ThreadRoute extends RemoteRoute implements Debtor {
  private readonly capacity: number;
  private count = 0;
  private bytes = 0;

  constructor(site: RouteSite, locator: ThreadLocator) {
    super(site, locator);
    this.capacity = locator.capacity;
  }

  get load(): number {
    return this.count;
  }

  credit(count: number, bytes: number): void {
    this.count -= count;
    this.bytes -= bytes;
    if (this.count === 0) this.site.peers.at(this.thread).debtors.delete(this.id);
    if (this.waiting !== undefined) this.admit();
  }

  forgive(): void {
    this.count = this.bytes = 0;
    this.admit();
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    if (this.endReason !== undefined) return this.bury(name, payload, ask);
    if (!this.hasRoom()) return false;
    const peer = this.site.peers.at(this.thread);
    const ticket = this.ticketFor(ask);
    return this.sent(peer, peer.send(this.id, ticket, name, payload), ask, ticket);
  }

  protected offerHeld(held: Encoded, name: string, ask: Ask | undefined): boolean {
    if (this.endReason !== undefined) return this.buryHeld(held, name, ask);
    if (!this.hasRoom()) {
      this.site.pump.expectAnswer();
      return false;
    }
    const peer = this.site.peers.at(this.thread);
    const ticket = this.ticketFor(ask);
    return this.sent(peer, peer.sendEncoded(this.id, ticket, held), ask, ticket);
  }

  protected override explainFull(): string {
    if (this.bytes < MAX_OUTSTANDING_BYTES) return super.explainFull();
    return (
      `${quote(this.address)} has ${this.bytes} bytes of unhandled messages from this thread.\n` +
      'Use `await ref.send(…)` to wait for room.'
    );
  }

  private hasRoom(): boolean {
    return this.count < this.capacity && this.bytes < MAX_OUTSTANDING_BYTES;
  }

  private sent(peer: Peer, bytes: number, ask: Ask | undefined, ticket: number): true {
    if (this.count++ === 0) peer.debtors.set(this.id, this);
    this.bytes += bytes;
    if (ask !== undefined) this.awaitReply(ask, ticket);
    return true;
  }
}
