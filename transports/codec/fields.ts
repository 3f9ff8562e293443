import { malformed } from './format.ts';

/** A plain object, as the codec sees it. */
export type Fields = Record<string, unknown>;

const LAST_INDEX = 2 ** 32 - 2;

/** True if `key` may be an array index, which V8 keeps apart from an object's other keys. */
function startsWithDigit(key: string): boolean {
  return key !== '' && key.charCodeAt(0) >= 0x30 && key.charCodeAt(0) <= 0x39;
}

/** True if plain assignment to a new object does all that {@link addField} would. */
export function isAssignable(key: string): boolean {
  return !(key in Object.prototype) && !startsWithDigit(key);
}

/** Adds an own property after `position` others, with any key that the input may hold. */
export function addField(object: Fields, position: number, key: string, value: unknown): void {
  if (startsWithDigit(key) && Number(key) > 16 + position * 4) {
    // For the one key 1000, V8 would allocate 12 KB of slots. A huge index makes it use a table.
    if (!(LAST_INDEX in object)) {
      object[LAST_INDEX] = undefined;
      delete object[LAST_INDEX];
    }
  }
  if (!(key in object)) {
    object[key] = value;
    return;
  }
  if (Object.hasOwn(object, key)) throw malformed('an object repeats a key');
  // Assignment would reach an inherited setter, such as that of `__proto__`.
  Object.defineProperty(object, key, {
    value,
    writable: true,
    enumerable: true,
    configurable: true,
  });
}
