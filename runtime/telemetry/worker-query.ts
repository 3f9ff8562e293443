import { clearTimeout, monotonicNow, setImmediate, setTimeout } from '../../mailboxes/timers.ts';
import type { Service, ThreadRpc } from '../threads/rpc.ts';
import { PING } from './thread-monitor.ts';

/** How long a worker may be silent, and how long it may take to go through its actors. */
const SILENCE_MS = 1_000;
const ANSWER_MS = 10_000;
const PING_EVERY_MS = 100;

/** On the main thread: puts questions to workers, and does not wait for one that is blocked. */
export class WorkerQuery {
  private readonly services: ThreadRpc;
  /** By thread, the one ping that is out. So nothing piles up for a blocked worker. */
  private readonly pings = new Map<number, Promise<boolean | undefined>>();

  constructor(services: ThreadRpc) {
    this.services = services;
  }

  /** The worker's answer, or `undefined` if it gives none in time. */
  async ask<A, R>(thread: number, question: Service<A, R>, argument: A): Promise<R | undefined> {
    const deadline = monotonicNow() + ANSWER_MS;
    let answer: Promise<{ value?: R }> | undefined;
    while (monotonicNow() < deadline && (await this.ping(thread))) {
      answer ??= this.services.call(thread, question, argument).then(
        (value) => ({ value }),
        () => ({}),
      );
      const given = await within(PING_EVERY_MS, answer);
      if (given) return given.value;
    }
    return undefined;
  }

  private ping(thread: number): Promise<boolean | undefined> {
    const { pings } = this;
    const known = pings.get(thread);
    if (known) return known;
    const answered = this.services
      .call(thread, PING, undefined)
      .then(
        () => true,
        () => false,
      )
      .finally(() => pings.delete(thread));
    const ping = within(SILENCE_MS, answered);
    pings.set(thread, ping);
    return ping;
  }
}

function within<T>(ms: number, answer: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve) => {
    // If it was this thread that was blocked, the answer is waiting to be read.
    const timer = setTimeout(() => setImmediate(resolve, undefined), ms);
    answer.then((value) => {
      clearTimeout(timer);
      resolve(value);
    });
  });
}
