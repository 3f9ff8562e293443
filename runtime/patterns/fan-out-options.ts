import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import type { ActorPool } from './pool.ts';
import { DEFAULT_BUFFER_SIZE, type Source } from './source.ts';

/** Options of `fanOut`, whose inputs are of type `I`. */
export interface FanOutOptions<I = unknown> {
  /** Yields results in their inputs' order. Default false: as they are ready. */
  readonly ordered?: boolean | undefined;
  /** How many inputs each member may hold. Default 2. */
  readonly prefetch?: number | undefined;
  /**
   * How many inputs may be out of the source with their results not yet taken. Default
   * `size × prefetch`, or four times that when `ordered`.
   */
  readonly window?: number | undefined;
  /** How often an input is run again after an error or a timeout. Default 0. */
  readonly retries?: number | undefined;
  /** An input that has been lost with its worker or node this often has failed. Default 4. */
  readonly maxLosses?: number | undefined;
  /** Takes a failed input, which then yields no result. The run goes on, unless this throws. */
  readonly onError?: ((error: unknown, input: I, position: number) => unknown) | undefined;
  /** For each attempt at an input, including its wait in the mailbox. Default 30,000. */
  readonly timeoutMs?: number | undefined;
  /** An input with no result after this long is also given to an idle member. Default: never. */
  readonly hedgeAfterMs?: number | undefined;
  /** How many values of an Observable source may wait. Default 10,000. */
  readonly bufferSize?: number | undefined;
  /** Ends the run with `ABORTED`. */
  readonly signal?: AbortSignal | undefined;
}

type Defaulted = 'ordered' | 'prefetch' | 'window' | 'retries' | 'maxLosses' | 'bufferSize';

/** Everything that a run needs, checked and with its defaults. */
export interface Plan
  extends Omit<FanOutOptions, Defaulted>,
    Required<Pick<FanOutOptions, Defaulted>> {
  readonly pool: ActorPool;
  readonly name: string;
  readonly source: Source<unknown>;
}

const RULES = {
  ordered: is.flag,
  prefetch: is.integer(1),
  window: is.integer(1),
  retries: is.integer(0),
  maxLosses: is.either(is.integer(1), is.infinity),
  onError: is.callback,
  timeoutMs: is.timeout,
  hedgeAfterMs: is.delay,
  bufferSize: is.integer(1),
  signal: is.abortSignal,
};

export function planOf(
  pool: ActorPool,
  name: string,
  source: Source<unknown>,
  options: FanOutOptions = {},
): Plan {
  is.checkOptions('fanOut', options, RULES);
  if (pool.keyed && options.hedgeAfterMs !== undefined) {
    throw new PostlaneError(
      'BAD_OPTION',
      'fanOut: hedgeAfterMs needs a second member for an input, and a pool routed by key has only ' +
        "the key's owner. Leave out hedgeAfterMs, or the pool's route.",
    );
  }
  const { ordered = false, prefetch = 2, retries = 0, maxLosses = 4 } = options;
  const { window = pool.members.length * prefetch * (ordered ? 4 : 1) } = options;
  const { bufferSize = DEFAULT_BUFFER_SIZE } = options;
  return {
    ...options,
    pool,
    name,
    source,
    ordered,
    prefetch,
    window,
    retries,
    maxLosses,
    bufferSize,
  };
}
