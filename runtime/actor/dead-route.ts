import type { Ask } from '../messaging/ask.ts';
import type { EndReason } from '../messaging/ref-types.ts';
import { type Watcher, watchEnded } from '../messaging/watcher-set.ts';
import type { ActorEnvironment } from './environment.ts';
import { type Locator, Route } from './route.ts';

/** The route to an actor that was already gone when its ref arrived. */
export class DeadRoute extends Route {
  readonly load = 0;
  private readonly locator: Locator;
  private readonly reason: EndReason;

  constructor(env: ActorEnvironment, locator: Locator, reason: EndReason) {
    super(env);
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
    return watchEnded(watcher, this.reason);
  }

  protected offer(name: string, payload: unknown, ask: Ask | undefined): boolean {
    this.env.deadLetter(this.address, name, payload, ask);
    return true;
  }

  protected hold(_name: string, payload: unknown): unknown {
    return payload;
  }

  protected offerHeld(payload: unknown, name: string, ask: Ask | undefined): boolean {
    return this.offer(name, payload, ask);
  }
}
