import { PostlaneError } from '../../mailboxes/errors.ts';
import type { Route } from '../actor/route.ts';
import { routeOf } from '../actor/route-of.ts';
import { quote } from '../messaging/quote.ts';
import type { CallOptions } from '../messaging/ref-types.ts';
import type { Skips } from './fan-out-run.ts';

/** A named run of `fanIn`. Its target stores, with each result's turn, that the result is merged. */
export interface Job {
  /** Tells which positions had been merged by now. */
  merged(): Promise<Skips>;
  /** Has the target handle a result, unless it has merged that position by the time it gets to it. */
  merge(
    message: string,
    position: number,
    result: unknown,
    options?: CallOptions,
  ): Promise<unknown>;
  clear(): Promise<void>;
}

/** The route to an actor that can remember jobs. */
export interface JobTarget {
  job(where: string, name: string): Job;
}

/** The job `name` of what a user passed to `where` as a target. */
export function jobOf(where: string, target: unknown, name: string): Job {
  const route: Route & Partial<JobTarget> = routeOf(where, target);
  if (route.job) return route.job(where, name);
  const text = `${where}: a job needs a recoverable target, and ${quote(route.address)} is not one. Use system.entity, or spawn it with \`mailbox: recoverable()\`.`;
  throw new PostlaneError('ID_UNSUPPORTED', text);
}
