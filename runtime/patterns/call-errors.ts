import { onAbort } from '../../mailboxes/abort.ts';
import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import type { ActorRef } from '../messaging/ref-types.ts';

/** A ref whose message names and payloads have already been checked by the caller's types. */
export type AnyRef = ActorRef<Record<string, (payload?: unknown) => unknown>>;

/** Why an ask got no answer from its handler. */
export type Loss = 'died' | 'unreachable' | 'stopped';

/** How `ref` lost an ask that rejected with `error`, or `undefined` if it did not lose it. */
export function lossOf(ref: ActorRef, error: unknown): Loss | undefined {
  if (!(error instanceof PostlaneError)) return undefined;
  if (error.code === 'WORKER_DIED') return 'died';
  if (error.code === 'UNREACHABLE') return 'unreachable';
  // A handler may pass on the failure of its own ask to some other stopped actor.
  if (error.code !== 'ACTOR_STOPPED' || !error.message.includes(JSON.stringify(ref.address))) {
    return undefined;
  }
  // A message in hand is also cut short by a restart. If it was a stop, the next ask will say so.
  return error.delivery === 'unknown' ? 'died' : 'stopped';
}

/** Calls `listener` with an `ABORTED` error, now if `signal` has already fired. Returns the undo. */
export function whenAborted(
  where: string,
  signal: AbortSignal | undefined,
  listener: (error: PostlaneError) => void,
): () => void {
  if (signal === undefined) return () => {};
  const abort = (): void => {
    const options = { cause: signal.reason };
    listener(new PostlaneError('ABORTED', `${where} was aborted by its signal.`, options));
  };
  if (signal.aborted) abort();
  return onAbort(signal, abort);
}

/** What an error says, for quoting in another. */
export function reasonOf(error: unknown): string {
  return error instanceof Error ? JSON.stringify(error.message.slice(0, 500)) : is.show(error);
}
