import { isNativeError } from 'node:util/types';

/** Begins the frames of one caller, in the form of a frame, so that tools can parse the stack. */
const HEADING = '\n    at <awaited: ';
/** Bounds the stack of an error that is passed back along a chain, or thrown again and again. */
const MAX_CALLERS = 4;
const MAX_SUBJECT_LENGTH = 200;
const MAX_FRAMES = 200;

const resolved = Promise.resolve();

/** Runs `step` once a promise that is resolved with the result now has begun to follow it. */
const whenFollowed = <T>(step: () => T): Promise<T> => resolved.then().then(step);

/**
 * Adds to an error's stack the functions that await the running one, under `subject`. V8 finds
 * them through the pending promises, so nothing has to be recorded when a call is made.
 */
export function withCallerStack(error: unknown, subject: string): unknown {
  try {
    if (!(error instanceof Error || isNativeError(error))) return error;
    const captured: { stack?: string } = {};
    Error.captureStackTrace(captured, withCallerStack);
    const frames = (captured.stack ?? '').split('\n').slice(2);
    const callers = frames.filter((frame) => !frame.includes('node:internal'));
    if (callers.length === 0 || error.stack === undefined) return error;
    const title = `${subject.slice(0, MAX_SUBJECT_LENGTH)}>\n`;
    const [own, ...earlier] = error.stack.split(HEADING);
    const kept = earlier.filter((each) => !each.startsWith(title)).slice(0, MAX_CALLERS - 1);
    error.stack = [own, ...kept, title + callers.join('\n')].join(HEADING);
  } catch {
    // It is frozen, or its stack is not text.
  }
  return error;
}

/** For code that no caller awaits. Resolve the caller's promise with this one, which rejects. */
export function rejectionWithCallerStack(error: unknown, subject: string): Promise<never> {
  return whenFollowed(() => {
    throw withCallerStack(error, subject);
  });
}

/** The async functions that await a pending promise, given its `resolve`. It then follows `outcome`. */
export function stackOfAwaiters(
  resolve: (value: unknown) => void,
  outcome: Promise<unknown>,
): Promise<string> {
  return new Promise((found) => {
    const capture = (): Promise<unknown> => {
      const { stackTraceLimit } = Error;
      // Unlike assignment, this does not throw when the intrinsics are frozen.
      Reflect.set(Error, 'stackTraceLimit', MAX_FRAMES);
      const error = new Error();
      Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
      found(String(error.stack));
      return outcome;
    };
    resolve(whenFollowed(capture));
  });
}
