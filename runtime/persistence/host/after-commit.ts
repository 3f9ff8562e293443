import type { Route } from '../../actor/route.ts';
import type { StoredActor } from './stored-actor.ts';

/** A message to an actor that is not recoverable. It waits on this thread for the commit. */
export interface Postponed {
  readonly route: Route;
  readonly name: string;
  readonly payload: Uint8Array;
}

/** With this many sends not yet enqueued, the actor takes no turn. */
const MAX_POSTPONED = 4096;

/** The output gate for other kinds of mailbox: they get a turn's sends once it is durable. */
export class AfterCommitSends {
  /** Resolves once all that was added so far is on its way. */
  released: Promise<void> | undefined = undefined;
  private readonly sender: StoredActor;
  private size = 0;

  constructor(sender: StoredActor) {
    this.sender = sender;
  }

  get isFull(): boolean {
    return this.size >= MAX_POSTPONED;
  }

  /** Call once the turn that made these sends has been reported. */
  add(sends: readonly Postponed[]): void {
    const { client, activationId } = this.sender;
    const { env } = client.runtime;
    this.size += sends.length;
    env.unfinished++;
    this.released = Promise.all([client.coordinator.settle(activationId, undefined), this.released])
      .then(
        () => {
          for (const each of sends) this.send(each);
        },
        // The turn may not have been stored, and then it runs again.
        () => this.remove(sends.length),
      )
      .finally(() => env.unfinished--);
  }

  private async send({ route, name, payload }: Postponed): Promise<void> {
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
    this.size -= count;
    this.sender.wake();
  }
}
