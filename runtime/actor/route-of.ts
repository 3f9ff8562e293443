import { checkValue } from '../../mailboxes/validation.ts';
import type { ActorRef } from '../messaging/ref-types.ts';
import { aRef, Ref } from './ref.ts';
import type { Route } from './route.ts';

/** The route behind `value`, if that is a ref. */
export function findRoute(value: object): Route | undefined {
  return Ref.routeOf(value);
}

/** The route behind what a user passed to `where` as a ref. */
export function routeOf(where: string, ref: unknown): Route {
  checkValue(where, 'ref', ref, aRef);
  return findRoute(ref as Ref) as Route;
}

/**
 * How many of this thread's messages the actor has not yet taken, as far as is known here.
 * `Infinity` once the actor is known to be gone.
 */
export function loadOf(ref: ActorRef): number {
  const route = findRoute(ref);
  if (route?.isGone) return Infinity;
  return route ? route.load + (route.waiting?.size ?? 0) : 0;
}
