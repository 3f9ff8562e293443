import { inspect } from 'node:util';
import { PostlaneError } from './errors.ts';
import { otherCopyAdvice } from './package-copies.ts';

/** What one option may hold. `expected` completes the sentence "… must be". */
export interface Rule {
  readonly expected: string;
  accepts(value: unknown): boolean;
}

/** The longest delay that Node's timers take. */
export const MAX_DELAY_MS = 2 ** 31 - 1;

export const rule = (expected: string, accepts: (value: unknown) => boolean): Rule => ({
  expected,
  accepts,
});

export const anything = rule('anything', () => true);
export const flag = rule('true or false', (value) => typeof value === 'boolean');
export const text = rule(
  'a non-empty string',
  (value) => typeof value === 'string' && value !== '',
);
export const callback = rule('a function', (value) => typeof value === 'function');
export const record = rule(
  'an object',
  (value) => typeof value === 'object' && value !== null && !Array.isArray(value),
);
export const abortSignal = rule('an AbortSignal', (value) => value instanceof AbortSignal);
export const infinity = rule('Infinity', (value) => value === Infinity);
export const delay = rule(
  `a number of milliseconds from 0 to ${MAX_DELAY_MS}`,
  (value) => typeof value === 'number' && value >= 0 && value <= MAX_DELAY_MS,
);

export const integer = (min: number, max: number = Number.MAX_SAFE_INTEGER): Rule =>
  rule(
    max === Number.MAX_SAFE_INTEGER
      ? `a whole number of at least ${min}`
      : `a whole number from ${min} to ${max}`,
    (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  );

export const oneOf = (...choices: readonly unknown[]): Rule =>
  rule(choices.map(show).join(' or '), (value) => choices.includes(value));

export const either = (...rules: readonly Rule[]): Rule =>
  rule(rules.map(({ expected }) => expected).join(', or '), (value) =>
    rules.some((each) => each.accepts(value)),
  );

export const timeout = either(delay, infinity);

const MAX_SHOWN = 200;

/** A user's value as it appears in an error: short, with control characters escaped. */
export function show(value: unknown): string {
  const shown = inspect(value, {
    depth: 1,
    maxStringLength: 80,
    maxArrayLength: 5,
    breakLength: Infinity,
  });
  return shown.length > MAX_SHOWN ? `${shown.slice(0, MAX_SHOWN)}…` : shown;
}

/** Throws `BAD_OPTION` unless `value`, the argument or option `name` of `where`, fits the rule. */
export function checkValue(where: string, name: string, value: unknown, expected: Rule): void {
  if (expected.accepts(value)) return;
  throw new PostlaneError(
    'BAD_OPTION',
    `${where}: ${name} must be ${expected.expected}, not ${show(value)}.${otherCopyAdvice(value)}`,
  );
}

/** Throws `BAD_OPTION` for an unknown option or a bad value. `undefined` counts as absent. */
export function checkOptions(
  where: string,
  options: unknown,
  rules: Readonly<Record<string, Rule>>,
  required?: readonly string[],
): void {
  if (options !== undefined) checkValue(where, 'options', options, record);
  const given = (options ?? {}) as Record<string, unknown>;
  for (const name of Object.keys(given)) {
    if (!Object.hasOwn(rules, name)) {
      throw new PostlaneError(
        'BAD_OPTION',
        `${where}: unknown option ${show(name)}. The options are ${Object.keys(rules).join(', ')}.`,
      );
    }
    const value = given[name];
    if (value !== undefined) checkValue(where, name, value, rules[name]);
  }
  if (required === undefined) return;
  for (const name of required) checkValue(where, name, given[name], rules[name]);
}
