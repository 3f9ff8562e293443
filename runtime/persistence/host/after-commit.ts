import type { Route } from '../../actor/route.ts';
import type { Desk } from '../client.ts';

/** A message to an actor that is not recoverable. It waits on this thread for the commit. */
export interface Postponed {
  readonly route: Route;
  readonly name: string;
  readonly payload: Uint8Array;
}

/** The actor whose turns fill a postbag. */
export interface Poster {
  readonly desk: Desk;
  readonly lease: number;
  /** The postbag may no longer be full. */
  wake(): void;
  complain(name: string, error: unknown): void;
}

/** With this many sends not yet enqueued, the actor takes no turn. */
const MAX_POSTPONED = 4096;

/** The output gate for other kinds of mailbox: they get a turn's sends once it is durable. */
export class Postbag {
  /** Resolves once all that was added so far is on its way. */
  released: Promise<void> | undefined = undefined;
  private readonly poster: Poster;
  private size = 0;

  constructor(poster: Poster) {
    this.poster = poster;
  }

  get isFull(): boolean {
    return this.size >= MAX_POSTPONED;
  }

  /** Call once the turn that made these sends has been reported. */
  add(sends: readonly Postponed[]): void {
    const { desk, lease } = this.poster;
    const { stage } = desk.site;
    this.size += sends.length;
    stage.unfinished++;
    this.released = Promise.all([desk.ledger.settle(lease, undefined), this.released])
      .then(
        () => {
          for (const each of sends) this.send(each);
        },
        // The turn may not have been stored, and then it runs again.
        () => this.remove(sends.length),
      )
      .finally(() => stage.unfinished--);
  }

  private async send({ route, name, payload }: Postponed): Promise<void> {
    try {
      await route.submit(name, this.poster.desk.packer.unpack(payload), undefined, false);
    } catch (error) {
      this.poster.complain(name, error);
    }
    this.remove(1);
  }

  private remove(count: number): void {
    this.size -= count;
    this.poster.wake();
  }
}
