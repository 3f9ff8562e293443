import { PostlaneError } from '../../mailboxes/errors.ts';
import { counterpart } from '../../mailboxes/package-copies.ts';
import * as is from '../../mailboxes/validation.ts';
import { aName, aRef } from '../actor/ref.ts';
import { withCallerStack } from '../messaging/caller-stack.ts';
import type { ActorRef, MessageArguments, NameOf, ReplyOf } from '../messaging/ref-types.ts';
import { type AnyRef, reasonOf, whenAborted } from './call-errors.ts';

/** Options of {@link scatter}. */
export interface ScatterOptions {
  /** How many replies are enough. Default `'all'`. */
  readonly need?: number | 'all' | undefined;
  /** Default 30,000. */
  readonly timeoutMs?: number | undefined;
  /** Rejects with `ABORTED`. */
  readonly signal?: AbortSignal | undefined;
}

const someRefs = is.rule(
  'an array of actor refs',
  (value) => Array.isArray(value) && value.every(aRef.accepts),
);

/**
 * Asks several actors the same thing. Resolves to all the replies in the order of `refs` or, with
 * a number for `need`, to that many, fastest first. Rejects with `SCATTER_FAILED` as soon as too
 * few are left to answer; its `cause` is an `AggregateError` of the failures.
 */
export async function scatter<P, K extends NameOf<P>>(
  refs: readonly ActorRef<P>[],
  name: K,
  ...rest: NoInfer<MessageArguments<P, K, [options?: ScatterOptions]>>
): Promise<ReplyOf<P, K>[]> {
  const other = counterpart(scatter, 'postlane', refs?.[0]);
  if (other) return other(refs, name, ...rest);
  const [payload, options] = rest as [unknown, ScatterOptions?];
  is.checkValue('scatter', 'refs', refs, someRefs);
  is.checkValue('scatter', 'name', name, aName);
  is.checkOptions('scatter', options, {
    need: is.either(is.oneOf('all'), is.integer(0, refs.length)),
    timeoutMs: is.timeout,
    signal: is.abortSignal,
  });
  const { need = 'all', timeoutMs, signal } = options ?? {};
  const { length } = refs;
  const needed = need === 'all' ? length : need;
  if (needed === 0) return [];

  // Ends the waits for slower replies, whose timers would keep the process alive.
  const decided = new AbortController();
  const callOptions = { timeoutMs, signal: decided.signal };
  let unlisten = (): void => {};
  try {
    return await new Promise((resolve, reject) => {
      unlisten = whenAborted('scatter', signal, reject);
      if (signal?.aborted) return;
      const replies: unknown[] = [];
      const errors: unknown[] = [];
      let count = 0;
      for (const [index, ref] of (refs as readonly AnyRef[]).entries()) {
        ref.ask(name, payload, callOptions).then(
          (reply) => {
            replies[need === 'all' ? index : count] = reply;
            if (++count === needed) resolve([...replies] as ReplyOf<P, K>[]);
          },
          (error) => {
            if (decided.signal.aborted || errors.push(error) !== length - needed + 1) return;
            const text =
              `scatter: message ${JSON.stringify(name)} needs ${needed} of ${length} replies, but ` +
              `${errors.length} failed, the last from ${JSON.stringify(ref.address)}: ` +
              `${reasonOf(error)}. Lower need, or raise timeoutMs if they are only slow.`;
            reject(
              new PostlaneError('SCATTER_FAILED', text, { cause: new AggregateError(errors) }),
            );
          },
        );
      }
    });
  } catch (error) {
    throw withCallerStack(error, 'scatter');
  } finally {
    unlisten();
    decided.abort();
  }
}
