import { rejectionWithCallerStack } from '../messaging/caller-stack.ts';
import { whenAborted } from './call-errors.ts';
import { FanOutDispatcher, Task } from './fan-out-dispatcher.ts';
import type { Plan } from './fan-out-options.ts';
import { type Feed, openSource } from './source.ts';

const DONE = { done: true, value: undefined } as const;

type PendingRead<T> = (step: IteratorResult<T> | Promise<never>) => void;

/** Whether the input at a position is read from the source but not run. */
export type Skips = (position: number) => boolean;

/**
 * One pass of `fanOut` over its source, from the first `next`. It takes an input only when fewer
 * than `window` are out, which bounds everything that it and its dispatcher hold.
 *
 * It is not a generator, because a generator cannot be closed while it waits for a result.
 */
export class FanOutRun<T> implements AsyncIterableIterator<T> {
  readonly #plan: Plan;
  readonly #present: (value: unknown, position: number) => T;
  /** While it is a promise, the first input has been asked for and waits for it. */
  #skips: Skips | Promise<Skips> | undefined;
  readonly #dispatcher: FanOutDispatcher;
  /** Tasks in the order they will be yielded. Unless the run is ordered, only settled ones. */
  #line: Task[] = [];
  readonly #reads: PendingRead<T>[] = [];
  #feed: Feed<unknown> | undefined;
  #state: 'new' | 'reading' | 'draining' | 'ended' = 'new';
  #pulling = false;
  #position = 0;
  /** Inputs taken from the source whose results have not been taken from here. */
  #out = 0;
  /** Thrown to one read, once the results before it are taken. */
  #failure: { error: unknown } | undefined;
  #closed: Promise<void> = Promise.resolve();
  #unlisten = (): void => {};

  constructor(
    plan: Plan,
    present: (value: unknown, position: number) => T,
    skips?: Promise<Skips>,
  ) {
    this.#plan = plan;
    this.#present = present;
    this.#skips = skips;
    skips?.catch((error) => this.#end({ error }));
    this.#dispatcher = new FanOutDispatcher(plan, {
      settled: (task) => {
        if (!plan.ordered) this.#line.push(task);
        this.#advance();
      },
      failed: (error) => this.#end({ error }),
    });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<T>> {
    return new Promise((resolve) => {
      this.#reads.push(resolve);
      if (this.#state === 'new') this.#open();
      this.#advance();
    });
  }

  async return(): Promise<IteratorResult<T>> {
    this.#cancel(undefined);
    this.#failure = undefined;
    await this.#closed;
    return DONE;
  }

  #open(): void {
    const { source, bufferSize, signal } = this.#plan;
    this.#state = 'reading';
    try {
      this.#feed = openSource(source, bufferSize, (error) => this.#end({ error }));
    } catch (error) {
      this.#end({ error });
    }
    if (this.#state !== 'reading') return;
    this.#unlisten = whenAborted('fanOut', signal, (error) => this.#cancel({ error }));
  }

  #advance(): void {
    this.#yieldResults();
    this.#read();
    if (this.#state === 'draining' && this.#out === 0) this.#end(this.#failure);
    if (this.#state !== 'ended') return;
    // Any read still here has no result coming. It hears so once the source is closed.
    for (const read of this.#reads.splice(0)) {
      const failure = this.#failure;
      this.#failure = undefined;
      this.#closed.then(() =>
        read(failure ? rejectionWithCallerStack(failure.error, 'fanOut') : DONE),
      );
    }
  }

  #yieldResults(): void {
    const line = this.#line;
    while (line.length > 0 && line[0].status !== 'open') {
      const { status, value, position } = line[0];
      if (status === 'answered') {
        const read = this.#reads.shift();
        if (read === undefined) return;
        read({ done: false, value: this.#present(value, position) });
      }
      line.shift();
      this.#out--;
    }
  }

  #read(): void {
    while (this.#state === 'reading' && !this.#pulling && this.#out < this.#plan.window) {
      // Set during a synchronous pull too: a generator's own code may call back into this run.
      this.#pulling = true;
      try {
        const step = (this.#feed as Feed<unknown>).next();
        if (this.#skips instanceof Promise) this.#await(this.#afterSkips(this.#skips, step));
        else if (step instanceof Promise) this.#await(step);
        else this.#accept(step);
      } catch (error) {
        this.#drain({ error });
      }
    }
  }

  async #await(step: Promise<IteratorResult<unknown>>): Promise<void> {
    try {
      this.#accept(await step);
    } catch (error) {
      this.#drain({ error });
    }
    this.#advance();
  }

  async #afterSkips<S>(skips: Promise<Skips>, step: S): Promise<Awaited<S>> {
    const [known, first] = await Promise.all([skips, step]);
    this.#skips = known;
    return first;
  }

  #accept(step: IteratorResult<unknown>): void {
    this.#pulling = false;
    if (step.done) this.#drain(undefined);
    if (this.#state !== 'reading') return;
    const position = this.#position++;
    if (typeof this.#skips === 'function' && this.#skips(position)) return;
    const task = new Task(position, step.value);
    this.#out++;
    if (this.#plan.ordered) this.#line.push(task);
    this.#dispatcher.add(task);
  }

  /** The source has no more. What it gave still gets its results, before any error of its own. */
  #drain(failure: { error: unknown } | undefined): void {
    if (this.#state !== 'reading') return;
    this.#state = 'draining';
    this.#failure = failure;
  }

  /** Ends the run, and drops the results that nobody has taken. */
  #cancel(failure: { error: unknown } | undefined): void {
    this.#line = [];
    this.#end(failure);
  }

  #end(failure: { error: unknown } | undefined): void {
    if (this.#state === 'ended') return;
    this.#state = 'ended';
    this.#failure = failure;
    this.#unlisten();
    this.#dispatcher.close();
    // Deferred, because a generator that has called back into this run cannot be closed yet.
    this.#closed = this.#closed.then(() => this.#feed?.close());
    this.#advance();
  }
}
