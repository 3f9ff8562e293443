import type { Observable, Observer } from 'rxjs';
import { queueMicrotask } from '../../mailboxes/timers.ts';
import { isThenable } from '../actor/deferred-result.ts';
import { observable } from '../patterns/observable.ts';

type Callback = (value?: unknown) => unknown;

/** Events for users' code, whose errors go to `onError`. rxjs would let them end the process. */
export class EventStream<T> {
  private readonly subscribers = new Set<Observer<T>>();
  private readonly onError: (error: unknown) => void;
  private made: Observable<T> | undefined = undefined;
  private isComplete = false;

  constructor(onError: (error: unknown) => void) {
    this.onError = onError;
  }

  /** Made on first use, so that a program that never looks does not load rxjs. */
  get observable(): Observable<T> {
    this.made ??= this.guard(
      observable<T>((subscriber) => {
        if (this.isComplete) subscriber.complete();
        this.subscribers.add(subscriber);
        return () => this.subscribers.delete(subscriber);
      }),
    );
    return this.made;
  }

  /** Subscribers hear later, since they must not run in the middle of the runtime's work. */
  emit(event: T): void {
    if (this.subscribers.size === 0) return;
    queueMicrotask(() => {
      for (const subscriber of [...this.subscribers]) subscriber.next(event);
    });
  }

  complete(): void {
    queueMicrotask(() => {
      this.isComplete = true;
      for (const subscriber of [...this.subscribers]) subscriber.complete();
    });
  }

  /** Covers whoever subscribes to `source`, or to what operators make of it with `lift`. */
  private guard(source: Observable<T>): Observable<T> {
    const { lift, subscribe } = source;
    return Object.assign(source, {
      lift: (operator: never) => this.guard(lift.call(source, operator) as Observable<T>),
      subscribe: (first?: unknown, error?: Callback, complete?: Callback) => {
        const given = typeof first === 'object' && first ? first : { next: first, error, complete };
        // An operator's own subscriber passes errors on, and must be left as it is.
        const observer = 'unsubscribe' in given && 'add' in given ? given : this.observe(given);
        return Reflect.apply(subscribe, source, [observer]);
      },
    });
  }

  private observe(observer: Partial<Record<keyof Observer<T>, unknown>>): Observer<T> {
    const call = (callback: unknown, ...args: unknown[]): void => {
      try {
        const result = (callback as Callback | undefined)?.apply(observer, args as []);
        if (isThenable(result)) result.then(undefined, this.onError);
      } catch (error) {
        this.onError(error);
      }
    };
    return {
      next: (event) => call(observer.next, event),
      error: (error) => call(observer.error ?? this.onError, error),
      complete: () => call(observer.complete),
    };
  }
}
