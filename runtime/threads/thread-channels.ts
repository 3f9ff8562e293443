import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Port } from '../../transports/threads/port.ts';
import type { Ask } from '../messaging/ask.ts';
import { AbandonedAsks } from '../messaging/late-errors.ts';
import { PendingCalls } from '../messaging/pending-calls.ts';
import type { Serializer } from '../messaging/serializer.ts';
import { isLater, TICKETS_A_GENERATION } from './inbox-format.ts';
import { ThreadChannel } from './thread-channel.ts';

/** The other threads as this one knows them, and the asks that wait for them. */
export class ThreadChannels {
  readonly ownGeneration: number;
  readonly asks = new PendingCalls<Ask>();
  readonly abandoned = new AbandonedAsks();
  /** Each is called when a worker's death is learned, once `at` gives its successor. */
  readonly onDeath: ((dead: ThreadChannel) => void)[] = [];
  private readonly port: Port;
  private readonly values: Serializer;
  private readonly generations: number[];
  private readonly channels: (ThreadChannel | undefined)[];
  private ticket: number;

  constructor(port: Port, values: Serializer, generations: readonly number[]) {
    this.port = port;
    this.values = values;
    this.generations = [...generations];
    this.channels = generations.map(() => undefined);
    this.ownGeneration = generations[port.rank];
    this.ticket = this.ownGeneration * TICKETS_A_GENERATION;
  }

  at(thread: number): ThreadChannel {
    this.channels[thread] ??= this.open(thread, this.generations[thread]);
    return this.channels[thread];
  }

  /** The sender of a record. One that has since died gets a channel of its own, which is not kept. */
  sender(thread: number, generation: number): ThreadChannel {
    if (generation !== this.generations[thread]) this.learn(thread, generation);
    return generation === this.generations[thread]
      ? this.at(thread)
      : this.open(thread, generation);
  }

  currentGenerations(): readonly number[] {
    return this.generations;
  }

  nextTicket(): number {
    return ++this.ticket;
  }

  /** A thread has reached `generation`. Heard from the main thread, or from the successor itself. */
  learn(thread: number, generation: number, cause?: unknown): void {
    if (!isLater(generation, this.generations[thread])) return;
    const dead = this.at(thread);
    dead.causeOfDeath = cause;
    this.generations[thread] = generation;
    this.channels[thread] = undefined;
    for (const call of dead.calls.takeOldest())
      call.reject(workerDied('A call to a worker', thread, cause));
    for (const listener of this.onDeath) listener(dead);
  }

  private open(thread: number, generation: number): ThreadChannel {
    return new ThreadChannel(
      thread,
      generation,
      this.ownGeneration,
      this.generations,
      this.port.writerTo(thread),
      this.values,
    );
  }
}

export function workerDied(subject: string, thread: number, cause?: unknown): PostlaneError {
  const because = cause instanceof Error ? ` (${cause.message})` : '';
  return new PostlaneError(
    'WORKER_DIED',
    `${subject} was cut short: worker ${thread - 1} died${because}. The worker is being replaced; try again if that is safe to repeat.`,
    cause === undefined ? { delivery: 'unknown' } : { delivery: 'unknown', cause },
  );
}
