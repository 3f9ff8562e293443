import { FanOutError, MailboxFullError, PostlaneError } from '../../mailboxes/errors.ts';
import { builtInName } from './classes.ts';
import { malformed } from './format.ts';

/** A class's position here is its number in the format. */
const classes = [
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
  AggregateError,
  DOMException,
  PostlaneError,
  MailboxFullError,
  FanOutError,
];

/** The fields that travel even when they are not enumerable. */
const STANDARD_FIELDS = ['stack', 'message', 'name', 'cause', 'errors'];

/** One property of an error. */
export interface ErrorField {
  readonly key: string;
  readonly value: unknown;
  readonly enumerable: boolean;
}

/** The number of the nearest known class among the ancestors of `error`. */
export function errorClassId(error: Error): number {
  // It may come from another copy of postlane.
  if (error instanceof PostlaneError) return classes.findLastIndex((kind) => error instanceof kind);
  for (let at = Object.getPrototypeOf(error); at !== null; at = Object.getPrototypeOf(at)) {
    const builtIn = builtInName(at);
    const id = classes.findIndex(({ name, prototype }) => prototype === at || name === builtIn);
    if (id >= 0) return id;
  }
  return 0;
}

/** The own fields of `error`, and a name or message that class `id` would not supply. */
export function fieldsOf(error: Error, id: number): ErrorField[] {
  const fields: ErrorField[] = [];
  for (const key of STANDARD_FIELDS) {
    const own = Object.getOwnPropertyDescriptor(error, key);
    if (own?.enumerable) continue;
    const value: unknown = Reflect.get(error, key);
    if (own !== undefined || isLostWithClass(key, value, id)) {
      fields.push({ key, value, enumerable: false });
    }
  }
  for (const [key, value] of Object.entries(error)) fields.push({ key, value, enumerable: true });
  return fields;
}

function isLostWithClass(key: string, inherited: unknown, id: number): boolean {
  if (inherited === undefined) return false;
  return classes[id] === DOMException || inherited !== Reflect.get(classes[id].prototype, key);
}

/** A real error of class `id` with exactly these fields. No constructor of a subclass runs. */
export function errorFrom(id: number, fields: ErrorField[]): Error {
  if (id >= classes.length) throw malformed(`error class ${id} is unknown`);
  const isDom = classes[id] === DOMException;
  const text = (name: string): string | undefined => {
    const value = fields.find(({ key }) => key === name)?.value;
    return typeof value === 'string' ? value : undefined;
  };
  const error = withoutStack(() =>
    isDom
      ? new DOMException(text('message'), text('name'))
      : Reflect.construct(Error, [], classes[id]),
  );
  for (const { key, value, enumerable } of fields) {
    if (Object.hasOwn(error, key)) throw malformed('an error repeats a field');
    // A DOMException serves these two from its prototype.
    const isServed = isDom && !enumerable && (key === 'name' || key === 'message');
    if (isServed && error[key] === value) continue;
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  }
  return error;
}

/** The decoder's own stack would mislead, and costs microseconds to capture. */
function withoutStack(create: () => Error): Error {
  const { stackTraceLimit } = Error;
  // Unlike assignment, this does not throw when the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', 0);
  try {
    const error = create();
    delete error.stack;
    return error;
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  }
}
