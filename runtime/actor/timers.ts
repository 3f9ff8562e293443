import type { Cell } from './cell.ts';

interface Timer {
  cancel: () => void;
  /** Its message is in the mailbox. */
  queued: boolean;
}

/** One actor's timers, by key. */
export class Timers {
  private readonly cell: Cell;
  private readonly timers = new Map<string, Timer>();
  private unnamed = 0;

  constructor(cell: Cell) {
    this.cell = cell;
  }

  newKey(): string {
    return `#${++this.unnamed}`;
  }

  start(key: string, ms: number, repeats: boolean, name: string, payload: unknown): void {
    const { cell, timers } = this;
    const { env } = cell;
    this.cancel(key);
    const deliver = (): void => {
      if (timers.get(key) !== timer) return;
      timer.queued = false;
      if (!repeats) timers.delete(key);
      cell.handle(name, repeats ? env.copyFor(cell.route, payload, 'payload') : payload, undefined);
    };
    const fire = (): void => {
      if (env.draining) return;
      if (repeats) timer.cancel = env.clock.after(ms, fire);
      if (timer.queued) return;
      timer.queued = true;
      cell.mailbox.inject(deliver);
    };
    const timer: Timer = { cancel: env.clock.after(ms, fire), queued: false };
    timers.set(key, timer);
  }

  cancel(key: string): void {
    this.timers.get(key)?.cancel();
    this.timers.delete(key);
  }

  cancelAll(): void {
    for (const timer of this.timers.values()) timer.cancel();
    this.timers.clear();
  }
}
