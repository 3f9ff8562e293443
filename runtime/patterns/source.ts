import { EventEmitter } from 'node:events';
import { Readable } from 'node:stream';
import type { Observable, Subscriber } from 'rxjs';
import { PostlaneError } from '../../mailboxes/errors.ts';
import * as is from '../../mailboxes/validation.ts';
import { observable } from './observable.ts';

/** Where inputs come from. Node and web streams are async iterables. */
export type Source<T> = Iterable<T> | AsyncIterable<T> | Observable<T>;

/** An open source of any kind. */
export interface Feed<T> {
  /** One call at a time. A synchronous source answers without a promise. */
  next(): IteratorResult<T> | Promise<IteratorResult<T>>;
  /** Releases the source. Never rejects, and never waits for a `next` that has not settled. */
  close(): Promise<void>;
}

export const DEFAULT_BUFFER_SIZE = 10_000;
const DONE = { done: true, value: undefined } as const;

const ignore = (): void => {};

const has = (value: unknown, method: PropertyKey): boolean =>
  typeof (value as Record<PropertyKey, unknown> | undefined)?.[method] === 'function';

export const aSource = is.rule(
  'an iterable, an async iterable, a stream or an Observable (put a single string in an array)',
  (value) =>
    typeof value !== 'string' &&
    [Symbol.iterator, Symbol.asyncIterator, 'subscribe'].some((method) => has(value, method)),
);

/**
 * For a source that is opened later. A stream or a readline interface emits whether or not anybody
 * listens, so this keeps its values and its error until then. It takes nothing from a stream.
 */
export function holdSource<T>(source: Source<T>): Source<T> {
  if (source instanceof Readable) {
    if (!source.listeners('readable').includes(ignore)) {
      source.on('readable', ignore).on('error', ignore);
    }
    return source;
  }
  if (!(source instanceof EventEmitter && has(source, Symbol.asyncIterator))) return source;
  const iterate = (): AsyncIterator<T> => (source as AsyncIterable<T>)[Symbol.asyncIterator]();
  const first = [iterate()];
  return { [Symbol.asyncIterator]: () => first.pop() ?? iterate() };
}

/**
 * Opens `source`. One that can only push gets a buffer of `bufferSize`; if that overflows it is
 * unsubscribed and `onOverflow` is called, perhaps before this returns.
 */
export function openSource<T>(
  source: Source<T>,
  bufferSize: number,
  onOverflow: (error: PostlaneError) => void,
): Feed<T> {
  // A stream's iterator cannot be closed while it waits for data, so the stream itself is.
  if (source instanceof ReadableStream) {
    const reader = source.getReader();
    return {
      next: () => reader.read() as Promise<IteratorResult<T>>,
      close: () => reader.cancel().catch(() => {}),
    };
  }
  if (has(source, Symbol.asyncIterator)) {
    const feed = pull((source as AsyncIterable<T>)[Symbol.asyncIterator]());
    if (!(source instanceof Readable)) return feed;
    return { next: feed.next, close: async () => void source.destroy() };
  }
  if (has(source, Symbol.iterator)) return pull((source as Iterable<T>)[Symbol.iterator]());
  return buffer(source as Observable<T>, bufferSize, onOverflow);
}

function pull<T>(iterator: Iterator<T> | AsyncIterator<T>): Feed<T> {
  let pulling = false;
  const settled = (): void => {
    pulling = false;
  };
  return {
    next() {
      const step = iterator.next();
      if (!('then' in step)) return step;
      pulling = true;
      const promise = Promise.resolve(step);
      promise.then(settled, settled);
      return promise;
    },
    async close() {
      // The run is over, and its own outcome matters more than a failure to clean up after it.
      const closed = (async () => iterator.return?.())().catch(() => {});
      if (!pulling) await closed;
    },
  };
}

function buffer<T>(
  source: Observable<T>,
  bufferSize: number,
  onOverflow: (error: PostlaneError) => void,
): Feed<T> {
  // A queue as two stacks, because `shift` is slow on a long array.
  let arrived: T[] = [];
  let leaving: T[] = [];
  let end: (() => IteratorResult<T>) | undefined;
  let wake = (): void => {};
  const finish = (ending: typeof end): void => {
    end ??= ending;
    wake();
  };
  // Held before subscribing, so that a source which emits synchronously can be stopped too.
  let subscriber: Subscriber<T>;
  observable<T>((created) => {
    subscriber = created;
    return source.subscribe(created);
  }).subscribe({
    next(value) {
      if (arrived.length + leaving.length < bufferSize) {
        arrived.push(value);
        return wake();
      }
      subscriber.unsubscribe();
      const text =
        `An Observable got ${bufferSize} values ahead of the actors, and cannot be slowed down. ` +
        'Pass an iterable, an async iterable or a stream instead, or raise bufferSize.';
      onOverflow(new PostlaneError('SOURCE_OVERFLOW', text));
    },
    error: (error) =>
      finish(() => {
        throw error;
      }),
    complete: () => finish(() => DONE),
  });
  const next: Feed<T>['next'] = () => {
    if (leaving.length === 0) [leaving, arrived] = [arrived.reverse(), leaving];
    if (leaving.length > 0) return { done: false, value: leaving.pop() as T };
    if (end) return end();
    return new Promise<void>((resolve) => {
      wake = resolve;
    }).then(next);
  };
  return {
    next,
    async close() {
      subscriber.unsubscribe();
      finish(() => DONE);
    },
  };
}
