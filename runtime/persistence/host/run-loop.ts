import type { ActorEnvironment } from '../../actor/environment.ts';
import type { Route } from '../../actor/route.ts';
import { BATCH_TURNS, type Runnable } from '../../actor/scheduler.ts';

/** An actor's place in its thread's scheduler: it takes steps while it has any and is not held. */
export abstract class RunLoop implements Runnable {
  next: Runnable | undefined = undefined;
  abstract readonly route: Route;
  protected readonly env: ActorEnvironment;
  private isQueued = false;
  /** Waiting for a turn or a backoff to finish. */
  private isHeld = false;
  private isUnmarked = false;
  private cancelPause: (() => void) | undefined = undefined;

  constructor(env: ActorEnvironment) {
    this.env = env;
  }

  /** Does the next thing there is to do. False when there is none. */
  protected abstract step(): boolean;

  run(): void {
    const { scheduler } = this.env;
    let budget = BATCH_TURNS;
    let busy = !this.isHeld && this.step();
    while (busy && !scheduler.countTurn() && --budget > 0) busy = !this.isHeld && this.step();
    this.isQueued = false;
    if (busy) this.wake();
  }

  wake(): void {
    if (this.isQueued || this.isHeld) return;
    this.isQueued = true;
    this.env.scheduler.add(this);
  }

  protected hold(): void {
    this.isHeld = true;
    this.isUnmarked = this.env.beginWait(this.route);
  }

  /** Ends a hold or a pause. */
  protected resume(): void {
    if (!this.isHeld) return;
    this.isHeld = false;
    this.cancelPause?.();
    this.cancelPause = undefined;
    this.env.endWait(this.route, this.isUnmarked);
    this.wake();
  }

  protected pause(ms: number): void {
    if (ms === 0) return;
    this.hold();
    this.cancelPause = this.env.clock.after(ms, () => this.resume());
  }
}
