import type { Route } from '../../actor/route.ts';
import { EventCount } from '../../messaging/event-count.ts';
import { withinLimit } from '../../threads/mail-in-transit.ts';
import { StoredRoute } from '../stored-route.ts';
import type { StoredActor } from './stored-actor.ts';

/** A message to an actor that is not recoverable. */
interface PostponedMessage {
  readonly route: Route;
  readonly name: string;
  readonly payload: Uint8Array;
}

/** A stop of an actor that the same turn had sent to. */
interface PostponedStop {
  readonly route: Route;
  readonly timeoutMs: number;
}

/** What waits on this thread for its turn's commit. */
export type Postponed = PostponedMessage | PostponedStop;

/** With this many sends not yet enqueued, the actor takes no turn. */
const MAX_POSTPONED = 4096;

/** The output gate for other kinds of mailbox: they get a turn's sends once it is durable. */
export class AfterCommitSends {
  /** Resolves once all that was added so far is on its way. */
  released: Promise<void> | undefined = undefined;
  private readonly sender: StoredActor;
  private added = 0;
  private removed = 0;
  private readonly progress = new EventCount();

  constructor(sender: StoredActor) {
    this.sender = sender;
  }

  get isFull(): boolean {
    return this.added - this.removed >= MAX_POSTPONED;
  }

  /** Call once the turn that made these sends has been reported. */
  add(sends: readonly Postponed[]): void {
    const { client, activationId } = this.sender;
    const { env } = client.runtime;
    this.added += sends.length;
    env.unfinished++;
    this.released = Promise.all([client.coordinator.settle(activationId, undefined), this.released])
      .then(
        () => {
          for (const each of sends) {
            if ('payload' in each) this.send(each);
            else this.stop(each);
          }
        },
        // The turn may not have been stored, and then it runs again.
        () => this.remove(sends.length),
      )
      .finally(() => env.unfinished--);
  }

  /** Resolves once all has left this thread, or none of it has moved for long. Absent if all has. */
  whenSent(): Promise<unknown> | undefined {
    const { inTransit } = this.sender.client.runtime;
    if (this.removed === this.added) return inTransit.fromThread();
    return this.whenEnqueued().then(() => inTransit.fromThread());
  }

  private async whenEnqueued(): Promise<void> {
    await this.released;
    for (let before = -1; this.removed > before && this.removed < this.added; ) {
      before = this.removed;
      await withinLimit([this.progress.when(this.added)]);
    }
  }

  private async stop({ route, timeoutMs }: PostponedStop): Promise<void> {
    const { client, activationId } = this.sender;
    this.remove(1);
    // The turn's messages to it may be in the outbox. A sender that has left cannot wait for that.
    if (route instanceof StoredRoute) {
      await client.coordinator.settle(activationId, route.to).catch(() => {});
    }
    await route.halt(timeoutMs).catch((error) => this.sender.reportError('stop', error));
  }

  private async send({ route, name, payload }: PostponedMessage): Promise<void> {
    try {
      await route.submit(
        name,
        this.sender.client.storedSerializer.unpack(payload),
        undefined,
        false,
      );
    } catch (error) {
      this.sender.reportError(name, error);
    }
    this.remove(1);
  }

  private remove(count: number): void {
    this.removed += count;
    this.progress.reach(this.removed);
    this.sender.wake();
  }
}
