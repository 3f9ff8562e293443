import { inspect } from 'node:util';
import { isNativeError } from 'node:util/types';
import { errorClassId, errorFrom } from '../../transports/codec/error-fields.ts';

/** An error may hold a socket or a client, and so lead to most of the heap. */
const MAX_OBJECT_DEPTH = 2;
const MAX_ERROR_DEPTH = 32;
const MAX_PARTS = 2_000;

/** Read even where they are inherited or not enumerable. */
const ERROR_FIELDS = ['stack', 'message', 'name', 'cause', 'errors'];
const LEFT_OUT = Symbol('left out');

const isError = (value: unknown): value is Error => value instanceof Error || isNativeError(value);

/** Makes an error that the codec takes, from as much as it takes of one that it refuses. */
export class PartialErrorCopy {
  private readonly canCopy: (value: unknown) => boolean;
  /** The objects that contain the one in hand. */
  private readonly path: object[] = [];
  private parts = 0;

  constructor(canCopy: (value: unknown) => boolean) {
    this.canCopy = canCopy;
  }

  of(error: unknown): unknown {
    try {
      const copy = isError(error) ? this.part(error, 0) : new Error(inspect(error, { depth: 1 }));
      if (this.canCopy(copy)) return copy;
      // Its parts are too large together.
      const { name, message, stack } = copy as Error;
      const bare = Object.assign(new Error(), { name, message, stack });
      if (this.canCopy(bare)) return bare;
    } catch {
      // Even its name or message cannot be read.
    }
    return new Error('An error was thrown that could not be copied.');
  }

  /** `depth` counts the objects between `value` and the error that holds it. */
  private part(value: unknown, depth: number): unknown {
    if (this.canCopy(value)) return value;
    if (typeof value !== 'object' || value === null || this.path.includes(value)) return LEFT_OUT;
    if (++this.parts > MAX_PARTS || this.path.length > MAX_ERROR_DEPTH) return LEFT_OUT;
    if (!isError(value) && depth === MAX_OBJECT_DEPTH) return LEFT_OUT;
    this.path.push(value);
    const copy = isError(value) ? this.error(value) : this.object(value, depth + 1);
    this.path.pop();
    return copy;
  }

  private error(error: Error): Error {
    const fields = this.fields(error, 0).map(([key, value]) => ({ key, value, enumerable: true }));
    for (const key of ERROR_FIELDS) {
      if (fields.some((field) => field.key === key)) continue;
      const value = this.standardField(error, key);
      if (value !== undefined && value !== LEFT_OUT) fields.push({ key, value, enumerable: false });
    }
    return errorFrom(errorClassId(error), fields);
  }

  private standardField(error: Error, key: string): unknown {
    let value: unknown;
    try {
      value = Reflect.get(error, key);
    } catch {
      return LEFT_OUT;
    }
    const copy = this.part(value, 0);
    return copy === LEFT_OUT && key === 'cause' ? inspect(value, { depth: 0 }) : copy;
  }

  private object(value: object, depth: number): unknown {
    if (Array.isArray(value)) {
      const items = value.map((item) => this.part(item, depth));
      return items.map((item) => (item === LEFT_OUT ? undefined : item));
    }
    const fields = this.fields(value, depth);
    return fields.length > 0 ? Object.fromEntries(fields) : LEFT_OUT;
  }

  /** Getters are not run. */
  private fields(owner: object, depth: number): [string, unknown][] {
    return Object.entries(Object.getOwnPropertyDescriptors(owner))
      .filter(([, field]) => field.enumerable && 'value' in field)
      .map(([key, { value }]): [string, unknown] => [key, this.part(value, depth)])
      .filter(([, value]) => value !== LEFT_OUT);
  }
}
