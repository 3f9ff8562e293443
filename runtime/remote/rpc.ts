import * as is from '../../mailboxes/validation.ts';
import { aRef, type Ref } from '../actor/ref.ts';
import type { MailboxSpec } from '../mailboxes/mailbox.ts';
import type { MessageId, Outcome } from '../messaging/ref-types.ts';

/** The name and types of something that one node does for another. */
export interface Procedure<Argument, Result = void> {
  readonly name: string;
  /** The fields of its argument. A peer that sends others is cut off. */
  readonly rules: Readonly<Record<string, is.Rule>>;
  /** Carries the types. It has no value. */
  readonly signature?: (argument: Argument) => Result;
}

export const procedure = <Argument extends object, Result = void>(
  name: string,
  rules: Record<keyof Argument, is.Rule>,
): Procedure<Argument, Result> => ({ name, rules });

const optional = (rule: is.Rule): is.Rule => is.either(is.oneOf(undefined), rule);

/** A definition by its name, and how to start it. */
export interface RemoteSpawn {
  readonly definition: string;
  readonly args: unknown;
  readonly mailbox: MailboxSpec | undefined;
}

const REMOTE_SPAWN_RULES = { definition: is.text, args: is.anything, mailbox: optional(is.record) };

export const SPAWN = procedure<RemoteSpawn & { name: string | undefined }, Ref>('spawn', {
  ...REMOTE_SPAWN_RULES,
  name: optional(is.text),
});

/** Answers at once, with the child's locator. Until then its parent knows it by `token`. */
export const SPAWN_CHILD = procedure<
  RemoteSpawn & { address: string; token: string; parent: Ref },
  unknown
>('spawn-child', { ...REMOTE_SPAWN_RULES, address: is.text, token: is.text, parent: aRef });

export const LOOKUP = procedure<{ definition: string; name: string }, Ref | undefined>('lookup', {
  definition: is.text,
  name: is.text,
});

export const OUTCOME = procedure<{ ref: Ref; id: MessageId }, Outcome>('outcome', {
  ref: aRef,
  id: is.anything,
});

export const DELETE = procedure<{ ref: Ref }>('delete', { ref: aRef });
