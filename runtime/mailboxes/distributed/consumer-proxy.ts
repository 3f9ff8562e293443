import type { PostlaneError } from '../../../mailboxes/errors.ts';
import type { Route } from '../../actor/route.ts';
import { quote } from '../../messaging/quote.ts';
import type { Outpost } from '../../remote/ref-provider.ts';
import { workerDied } from '../../threads/thread-channels.ts';
import type { Intake, Taker } from './consumer.ts';
import { deliverRecord } from './format.ts';
import type { QueueLocator } from './locator.ts';
import { FAIL, FEED, type Wish } from './worker-consumer.ts';

/** On the main thread: takes from an intake on behalf of an actor on a worker. */
export class Feeder implements Taker {
  readonly thread: number;
  readonly intake: Intake;
  private readonly outpost: Outpost;
  private readonly locator: QueueLocator;
  private readonly actor: Route;
  private isWanted = false;

  constructor(
    outpost: Outpost,
    locator: QueueLocator,
    thread: number,
    actor: Route,
    open: (taker: Taker) => Intake,
  ) {
    this.outpost = outpost;
    this.locator = locator;
    this.thread = thread;
    this.actor = actor;
    this.intake = open(this);
  }

  hear(wish: Wish): void {
    if (wish === 'inject') this.intake.inject(() => this.feed(undefined));
    else if (wish !== 'next') this.intake[wish]();
    else {
      this.isWanted = true;
      this.wake();
    }
  }

  wake(): void {
    const next = this.isWanted ? this.intake.next() : undefined;
    if (typeof next === 'function') next();
    else if (next) this.feed(next.memory.bytes.subarray(next.offset, next.offset + next.length));
  }

  fail(error: PostlaneError): void {
    this.outpost.site.services.notify(this.thread, FAIL, { id: this.locator.id, error });
  }

  /** The worker has died. The record in hand may be why, so its successor begins after that one. */
  survive(cause: unknown): void {
    const { outpost, locator, intake, thread } = this;
    const { address } = locator;
    const { inHand } = intake;
    this.isWanted = false;
    intake.dropSignals();
    if (inHand === undefined) return;
    const found = deliverRecord(outpost, locator, inHand, {
      handle(name, payload, reply) {
        outpost.site.stage.bury(address, name, payload, undefined, 'worker-died');
        reply?.reject(workerDied(`Message ${quote(name)} to ${quote(address)}`, thread, cause));
      },
    });
    intake.finish();
    if (found === 'stop') this.actor.command({ type: 'stop' });
  }

  private feed(record: Uint8Array | undefined): void {
    this.isWanted = false;
    this.outpost.site.services.notify(this.thread, FEED, { id: this.locator.id, record });
  }
}
