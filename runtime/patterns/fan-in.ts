import { counterpart } from '../../mailboxes/package-copies.ts';
import * as is from '../../mailboxes/validation.ts';
import { aName, aRef } from '../actor/ref.ts';
import { withCallerStack } from '../messaging/caller-stack.ts';
import type { ActorRef, NameOf, PayloadOf } from '../messaging/ref-types.ts';
import { type AnyRef, whenAborted } from './call-errors.ts';
import { type Positioned, positioned } from './fan-out.ts';
import { jobOf } from './job.ts';
import { aSource, DEFAULT_BUFFER_SIZE, openSource, type Source } from './source.ts';

/** Options of {@link fanIn}. */
export interface FanInOptions {
  /**
   * Has a recoverable target remember which inputs it has merged, until `clearJob`. A rerun over
   * the same inputs skips those. The results must be what `fanOut` returned.
   */
  readonly job?: string | undefined;
  /** How many results the target may hold. Default 16. */
  readonly prefetch?: number | undefined;
  /** For each result, including its wait in the mailbox. Default 30,000. */
  readonly timeoutMs?: number | undefined;
  /** How many values of an Observable source may wait. Default 10,000. */
  readonly bufferSize?: number | undefined;
  /** Rejects with `ABORTED` at once. Results that the target already holds are still handled. */
  readonly signal?: AbortSignal | undefined;
}

const DEFAULT_PREFETCH = 16;
const aFanOut = is.rule(
  'what fanOut returned, since a job goes by the positions of inputs',
  (value) => positioned(value as Source<unknown>) !== undefined,
);
const RULES = {
  job: is.text,
  prefetch: is.integer(1),
  timeoutMs: is.timeout,
  bufferSize: is.integer(1),
  signal: is.abortSignal,
};

/**
 * Sends each result to `target` as message `name`, in order, and resolves when all are handled.
 * The first error, of the source or of the handler, closes the source; this then rejects with it
 * once the results already sent are handled.
 */
export async function fanIn<P, K extends NameOf<P>>(
  results: Source<NoInfer<PayloadOf<P, K>>>,
  target: ActorRef<P>,
  name: K,
  options?: FanInOptions,
): Promise<void> {
  const other = counterpart(fanIn, 'postlane', target);
  if (other) return other(results, target, name, options);
  is.checkValue('fanIn', 'results', results, aSource);
  is.checkValue('fanIn', 'target', target, aRef);
  is.checkValue('fanIn', 'name', name, aName);
  is.checkOptions('fanIn', options, RULES);
  const callOptions =
    options?.timeoutMs === undefined ? undefined : { timeoutMs: options.timeoutMs };
  if (options?.job === undefined) {
    await pipeInto(results, (result) => (target as AnyRef).ask(name, result, callOptions), options);
    return;
  }
  is.checkValue('fanIn', 'results', results, aFanOut);
  const job = jobOf('fanIn', target, options.job);
  // Nothing is awaited before the source is open, or what it emits meanwhile would be lost.
  const rest = positioned(results, job.merged()) as AsyncIterable<Positioned<unknown>>;
  await pipeInto(
    rest,
    ({ position, value }) => job.merge(name, position, value, callOptions),
    options,
  );
}

/** Has `target` forget which inputs a job of {@link fanIn} has merged. Its state stays as it is. */
export async function clearJob(target: ActorRef, job: string): Promise<void> {
  const other = counterpart(clearJob, 'postlane', target);
  if (other) return other(target, job);
  is.checkValue('clearJob', 'job', job, is.text);
  await jobOf('clearJob', target, job).clear();
}

/** Calls `deliver` for each value in order, with at most `prefetch` of its promises pending. */
async function pipeInto<T>(
  source: Source<T>,
  deliver: (value: T) => Promise<unknown>,
  { prefetch = DEFAULT_PREFETCH, bufferSize = DEFAULT_BUFFER_SIZE, signal }: FanInOptions = {},
): Promise<void> {
  let pending = 0;
  let failure: { error: unknown } | undefined;
  let wake = (): void => {};
  const change = (): Promise<void> =>
    new Promise((resolve) => {
      wake = resolve;
    });
  const fail = (error: unknown): void => {
    failure ??= { error };
    wake();
  };
  const handled = (): void => {
    pending--;
    wake();
  };
  const refused = (error: unknown): void => {
    pending--;
    fail(error);
  };

  const feed = openSource(source, bufferSize, fail);
  const unlisten = whenAborted('fanIn', signal, fail);
  let exhausted = false;
  const read = async (): Promise<void> => {
    while (!failure) {
      const step = await feed.next();
      if (step.done || failure) break;
      pending++;
      deliver(step.value).then(handled, refused);
      if (pending >= prefetch) return;
    }
    exhausted = true;
  };

  // Reading runs beside this loop, so that a source with nothing to say cannot delay a failure.
  let reading = false;
  while (!failure && !exhausted) {
    if (!reading && pending < prefetch) {
      reading = true;
      read().then(() => {
        reading = false;
        wake();
      }, fail);
    }
    if (!failure) await change();
  }
  await feed.close();
  while (pending > 0 && !signal?.aborted) await change();
  unlisten();
  if (failure) throw withCallerStack(failure.error, 'fanIn');
}
