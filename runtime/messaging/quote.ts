import { bareName } from './headers.ts';

/** A name from a user, in quotes and with control characters escaped. */
export function quote(text: string): string {
  return JSON.stringify(typeof text === 'string' ? bareName(text) : text);
}
