import { queueMicrotask } from '../../mailboxes/timers.ts';
import type { Ask } from './ask.ts';
import type { Watcher } from './events.ts';
import type { EndReason } from './protocol.ts';
import { type Locator, Route } from './route.ts';
import type { Stage } from './stage.ts';

/** The route to an actor that was already gone when its ref arrived. */
export class DeadRoute extends Route {
  readonly load = 0;
  private readonly locator: Locator;
  private readonly reason: EndReason;

  constructor(stage: Stage, locator: Locator, reason: EndReason) {
    super(stage);
    this.locator = locator;
    this.reason = reason;
  }

  get address(): string {
    return this.locator.address;
  }

  override get isGone(): boolean {
    return true;
  }

  locate(): Locator {
    return this.locator;
  }

  command(): void {}

  watch(watcher: Watcher): () => void {
    let wanted = true;
    queueMicrotask(() => wanted && watcher(this.reason));
    return () => {
      wanted = false;
    };
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    this.stage.bury(this.address, name, payload, ask);
    return true;
  }

  protected hold(_name: string, payload: unknown): unknown {
    return payload;
  }

  protected offerHeld(payload: unknown, name: string, ask: Ask | undefined): boolean {
    return this.offer(name, payload, ask);
  }
}
