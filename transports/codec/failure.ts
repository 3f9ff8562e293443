import { PostlaneError } from '../../mailboxes/errors.ts';
import { show } from '../../mailboxes/validation.ts';
import { constructorOf } from './classes.ts';
import { FAILED } from './format.ts';

/** How a container holds a value: under a property name, at an index, or as this path text says. */
export type Step = string | number | (() => string);

const IDENTIFIER = /^[A-Za-z_$][\w$]{0,79}$/;
const SHOWN_STEPS = 24;

function stepText(step: Step): string {
  if (typeof step === 'function') return step();
  return typeof step === 'string' && IDENTIFIER.test(step) ? `.${step}` : `[${show(step)}]`;
}

/** The step to the value of a Map's entry, by its key where that is short to show. */
export function entryStep(key: unknown, index: number): Step {
  return () => (Object(key) === key ? `.values()[${index}]` : `.get(${show(key)})`);
}

/** The step to a Map's key or a Set's member. */
export function keyStep(index: number): Step {
  return () => `.keys()[${index}]`;
}

/** The words for an instance of a class that cannot be copied. */
export function describeInstance(prototype: object): string {
  const name = (constructorOf(prototype) as { name?: unknown } | undefined)?.name;
  if (typeof name !== 'string' || name === '') return 'an object with a prototype of its own';
  return `an instance of ${IDENTIFIER.test(name) ? name : show(name)}`;
}

/** The error for a value whose bytes would pass `maxBytes`. */
export function tooLarge(root: string, maxBytes: number): PostlaneError {
  return new PostlaneError(
    'MESSAGE_TOO_LARGE',
    `${root} takes more than the limit of ${maxBytes} bytes. Split it into smaller parts. ` +
      'An object that appears in it several times is copied each time.',
  );
}

/** The error for a call made by a getter or proxy while its encoder is at work. */
export function reentered(root: string): PostlaneError {
  return new PostlaneError(
    'NOT_SERIALIZABLE',
    `${root} cannot be sent from a getter or proxy of a value that is itself being copied. ` +
      'Send it before or afterwards.',
  );
}

/**
 * Why and where a write stopped. Each container adds its step as FAILED passes up through it, so a
 * write that succeeds pays nothing for paths or for finding cycles. With no reason, it lacked room.
 */
export class Failure {
  private reason: string | undefined = undefined;
  /** Innermost first. */
  private readonly trail: { container: object; step: Step }[] = [];

  /** `reason` continues a sentence that starts with the path. Returns FAILED. */
  refuse(reason: string): number {
    this.reason = reason;
    return FAILED;
  }

  /** Returns FAILED. */
  within(container: object, step: Step): number {
    this.trail.push({ container, step });
    return FAILED;
  }

  /** The refusal, or `undefined` if more room might do. A cycle may exhaust room or depth first. */
  toError(root: string): PostlaneError | undefined {
    const trail = this.trail.toReversed();
    const path = (length: number): string => {
      const steps = trail.slice(0, length).map(({ step }) => stepText(step));
      if (length > SHOWN_STEPS) steps.splice(SHOWN_STEPS / 2, length - SHOWN_STEPS, '…');
      return root + steps.join('');
    };
    const depths = new Map<object, number>();
    for (const [depth, { container }] of trail.entries()) {
      const first = depths.get(container);
      if (first !== undefined) {
        return new PostlaneError(
          'NOT_SERIALIZABLE',
          `${path(depth)} refers back to ${path(first)}, and a cycle cannot be copied. ` +
            'Replace the reference with an id.',
        );
      }
      depths.set(container, depth);
    }
    if (this.reason === undefined) return undefined;
    return new PostlaneError('NOT_SERIALIZABLE', `${path(trail.length)} ${this.reason}`);
  }
}
