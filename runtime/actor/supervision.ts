import { checkValue } from '../../mailboxes/validation.ts';
import type { Activation } from './activation.ts';
import { type Directive, directive, type Supervision } from './definition.ts';

/** The part of a supervision policy that limits restarts. Plain data, so it crosses threads. */
export type RestartLimits = Pick<Supervision, 'maxRestarts' | 'withinMs' | 'backoff'>;

/** More doublings than any backoff can use. */
const REMEMBERED_WITHOUT_LIMIT = 64;

/** What the actor's policy says about `error`. A faulty `onError` is reported, and stops the actor. */
export function decideDirective(actor: Activation, error: unknown): Directive {
  const { onError = 'resume' } = actor.behavior.supervise;
  if (typeof onError === 'string') return onError;
  try {
    const chosen = onError(error);
    checkValue(actor.address, 'the result of supervise.onError', chosen, directive);
    return chosen;
  } catch (fault) {
    actor.reportError('supervise.onError', fault);
    return 'stop';
  }
}

/** The delay before repeat number `count`, which counts from 1. */
export function backoffMs(
  { minMs, maxMs }: NonNullable<Supervision['backoff']>,
  count: number,
): number {
  return Math.min(maxMs, minMs * 2 ** Math.min(count - 1, REMEMBERED_WITHOUT_LIMIT));
}

/** One actor's recent restarts. */
export class RestartBudget {
  private readonly times: number[] = [];

  /** Counts a restart. Returns the delay before it, or `undefined` when it is one too many. */
  spend(
    { maxRestarts = 10, withinMs = 60_000, backoff }: RestartLimits,
    now: number,
  ): number | undefined {
    const { times } = this;
    while (times.length > 0 && now - times[0] >= withinMs) times.shift();
    if (times.length >= maxRestarts) return undefined;
    if (maxRestarts === Infinity && times.length === REMEMBERED_WITHOUT_LIMIT) times.shift();
    times.push(now);
    return backoff ? backoffMs(backoff, times.length) : 0;
  }
}
