import type { Observable } from 'rxjs';
import { counterpart } from '../../mailboxes/package-copies.ts';
import * as is from '../../mailboxes/validation.ts';
import { aName } from '../actor/ref.ts';
import type { NameOf, PayloadOf, ReplyOf } from '../messaging/ref-types.ts';
import { type FanOutOptions, type Plan, planOf } from './fan-out-options.ts';
import { FanOutRun, type Skips } from './fan-out-run.ts';
import { observable } from './observable.ts';
import { ActorPool, type Pool } from './pool.ts';
import { aSource, holdSource, type Source } from './source.ts';

/** The results of {@link fanOut}. Each subscription or `for await` is a new run over the source. */
export interface FanOut<R> extends Observable<R>, AsyncIterable<R> {}

/** A result, and its input's place in the source, counted from 0. */
export interface Positioned<R> {
  readonly position: number;
  readonly value: R;
}

const plans = new WeakMap<object, Plan>();
const aPool = is.rule('a pool from system.pool', (value) => value instanceof ActorPool);

/**
 * Asks a pool's members message `name` once for each input, and yields the replies. Inputs are
 * taken only as fast as results are. One that is lost with its worker or node goes to another
 * member, so a handler may run twice for an input, but the input yields one result.
 */
export function fanOut<P, K extends NameOf<P>>(
  pool: Pool<P>,
  name: K,
  inputs: Source<NoInfer<PayloadOf<P, K>>>,
  options?: FanOutOptions<NoInfer<PayloadOf<P, K>>>,
): FanOut<ReplyOf<P, K>> {
  const other = counterpart(fanOut, 'postlane', pool);
  if (other) return other(pool, name, inputs, options);
  is.checkValue('fanOut', 'pool', pool, aPool);
  is.checkValue('fanOut', 'name', name, aName);
  is.checkValue('fanOut', 'inputs', inputs, aSource);
  const checked = planOf(pool as unknown as ActorPool, name, inputs, options as FanOutOptions);
  const plan = { ...checked, source: holdSource(inputs) };
  const start = (): FanOutRun<ReplyOf<P, K>> =>
    new FanOutRun(plan, (value) => value as ReplyOf<P, K>);
  const results = Object.assign(observe(start), { [Symbol.asyncIterator]: start });
  plans.set(results, plan);
  return results;
}

/**
 * The same results with their inputs' positions, or `undefined` if `results` is not what `fanOut`
 * returned.
 */
export function positioned<R>(
  results: Source<R>,
  skips?: Promise<Skips>,
): AsyncIterable<Positioned<R>> | undefined {
  const plan = plans.get(results);
  if (plan === undefined) return undefined;
  const present = (value: unknown, position: number): Positioned<R> => ({
    position,
    value: value as R,
  });
  return { [Symbol.asyncIterator]: () => new FanOutRun(plan, present, skips) };
}

/** Unlike rxjs's `from`, this ends the run when it is unsubscribed, not at its next result. */
function observe<R>(start: () => FanOutRun<R>): Observable<R> {
  return observable<R>((subscriber) => {
    const run = start();
    const forward = async (): Promise<void> => {
      for await (const result of run) subscriber.next(result);
    };
    forward().then(
      () => subscriber.complete(),
      (error) => subscriber.error(error),
    );
    return () => void run.return();
  });
}
