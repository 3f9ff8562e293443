import { COUNTER_WORD } from './layout.ts';

/*
 * Timestamps are odd 32-bit integers that wrap, which leaves zero to mean "no record". They are
 * compared by their distance behind a reading of the counter, so even a stamp that a frozen
 * producer has held for most of a lap counts as old.
 */

export const NO_STAMP = 0;

export function drawStamp(words: Int32Array): number {
  return Atomics.add(words, COUNTER_WORD, 2) | 1;
}

/** A moment after every stamp drawn so far, and before every later one. */
export function readCounter(words: Int32Array): number {
  return Atomics.load(words, COUNTER_WORD);
}

/** Orders the stamps drawn before `now`: the older, the smaller. */
export function sortKey(stamp: number, now: number): number {
  return (stamp - now) ^ (1 << 31);
}
