import type { SystemMessage } from './mailbox.ts';

interface Barrier {
  readonly systemMessage: SystemMessage;
  readonly isDue: () => boolean;
}

/**
 * The system messages of a mailbox whose own queue cannot hold them, each behind the mail that was
 * there before it. There is at most one for each timer, watch and call of `stop`.
 */
export class BarrierQueue {
  private readonly barriers: Barrier[] = [];
  private passed = 0;

  get isEmpty(): boolean {
    return this.barriers.length === 0;
  }

  /** `isDue` is true once the mail that is ahead of `systemMessage` has been taken. */
  add(systemMessage: SystemMessage, isDue: () => boolean): void {
    this.barriers.push({ systemMessage, isDue });
  }

  /** Takes the oldest, if it is due. */
  takeDue(): SystemMessage | undefined {
    const { barriers } = this;
    if (barriers.length === 0) return undefined;
    const { systemMessage, isDue } = barriers[this.passed];
    if (!isDue()) return undefined;
    if (++this.passed * 2 >= barriers.length) {
      barriers.splice(0, this.passed);
      this.passed = 0;
    }
    return systemMessage;
  }

  clear(): void {
    this.barriers.length = this.passed = 0;
  }
}
